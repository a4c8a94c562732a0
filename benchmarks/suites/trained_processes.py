"""Dirichlet processes that train: a learned metric, a prior for a network, and batches."""

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi
from torch.nn.functional import normalize
from torch.nn.utils.rnn import pad_sequence

from torchmix import DPMixture, EmbeddingClustering, distributions, nn
from torchmix.heads import ClusteringHead, DPHead
from torchmix.heads._metric import Scatter, Sizes, Table, draw_problems, mapped_rows

from ..common import PeakMemory, means, show, untimed

ALBUM_SETS = (
    *("lfw_facenet", "libri_disguised_xvector", "gibbons_vggish", "caltech_clip"),
    *("banking77_minilm", "googlenews_minilm", "hwu64_minilm", "ucf101_clip"),
)


def table_of(x, y):
    return Table(normalize(torch.as_tensor(x).float()), torch.as_tensor(y).unique(True, True)[1])


def drawn(table, count, seed):
    """Return problems as a list of rows and classes, of at least four rows each."""
    problems = draw_problems(table, count, Sizes(8, 48), torch.Generator().manual_seed(seed))
    return [(x[mask], y[mask]) for x, y, mask in zip(*problems, strict=True) if mask.sum() > 3]


def tuned_linkage(table):
    """Return average linkage after whitening, with the best settings on held-out classes."""

    def trees(scatter, shrinkage, problems):
        whitener = scatter.whitener(shrinkage)
        rows = (mapped_rows(normalize(x), scatter.centre, whitener) for x, _ in problems)
        return [linkage(z.double(), "average", "cosine") for z in rows]

    def score(found, threshold, problems):
        pairs = zip(found, problems, strict=True)
        return np.mean([ari(y, fcluster(tree, threshold, "distance")) for tree, (_, y) in pairs])

    shrinkages, thresholds = (1, 0.85, 0.5, 0.1), np.arange(0.3, 1.1, 0.05)
    scores = np.zeros((len(shrinkages), len(thresholds)))
    for fold in range(3):
        scatter = Scatter(table.among(table.labels % 3 != fold))
        problems = drawn(table.among(table.labels % 3 == fold), 40, fold)
        for row, shrinkage in zip(scores, shrinkages, strict=True):
            found = trees(scatter, shrinkage, problems)
            row += [score(found, threshold, problems) for threshold in thresholds]
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return lambda new: score(trees(Scatter(table), shrinkages[row], new), thresholds[column], new)


def head_on(head, problems):
    """Return the mean ARI, each pair's probability and truth, and K of problems of one class."""
    x = pad_sequence([x for x, _ in problems], True)
    found = head(x)
    scores, pairs, alone = [], [], []
    for (_, y), labels, count, chance in zip(problems, *found, strict=True):
        scores.append(ari(y, labels[: len(y)]))
        first, second = torch.triu_indices(len(y), len(y), 1)
        pairs.append(torch.stack([chance[first, second], y[first] == y[second]], 1))
        alone += [int(count)] * (len(y.unique()) == 1)
    return float(np.mean(scores)), torch.cat(pairs), alone


def show_albums(sets):
    """Compare methods on each name, labelled table and list of problems."""
    rows, pairs, alone = [], [], []
    for name, table, problems in sets:
        score, chances, counts = head_on(DPHead(table.x.shape[1]).fit(*table), problems)
        plain = [ari(y, EmbeddingClustering(random_state=0).fit_predict(x)) for x, y in problems]
        rows.append({"DPHead": score, "linkage": tuned_linkage(table)(problems)})
        rows[-1]["EmbeddingClustering"] = float(np.mean(plain))
        show(name, **rows[-1])
        pairs.append(chances)
        alone += counts
    show("mean", "DPHead >= 0.82, and 0.02 over linkage", **means(rows))
    show("one class stays one cluster", share=np.mean(np.array(alone) == 1), of=len(alone))
    chance, truth = torch.cat(pairs).T
    for tenth in range(10):
        chosen = (10 * chance).long().clamp_max(9) == tenth
        figures = {"said": float(chance[chosen].mean()), "true": float(truth[chosen].mean())}
        show(f"pairs in tenth {tenth + 1}", **figures, pairs=int(chosen.sum()))


@untimed
def albums(setting):
    """DPHead on small problems from half of a set's classes, having learned from the others."""

    def halves(name):
        data = setting.load(name)
        table = table_of(data["x"], data["y"])
        known = torch.randperm(table.n_classes)[table.labels] % 2 == 0
        return name, table.among(known), drawn(table.among(~known), 60, 1)

    show_albums(map(halves, ALBUM_SETS))


@untimed
def head_density(setting):
    """The held-out log-density of a head and of DPMixture, on a VAE's codes."""
    x = normalize(torch.from_numpy(setting.load("mnist_vae")["x"]).float())
    head = ClusteringHead(10)
    head(x[:8000])
    head.update()
    ours = float(head.distribution().log_prob(x[8000:]).mean())
    mixture = DPMixture(random_state=0).fit(x[:8000])
    show("mnist_vae", "within 0.3", head=ours, DPMixture=mixture.score(x[8000:]))


def negative_elbo(images, held_out, learned, epochs=30):
    """Train the manual's VAE, with the uniform prior or with a head's."""
    hidden = torch.nn.Linear(784, 256), torch.nn.GELU()
    encoder = torch.nn.Sequential(*hidden, nn.VonMisesFisherOutput(256, 10))
    decoder = torch.nn.Sequential(
        torch.nn.Linear(10, 256), torch.nn.GELU(), torch.nn.Linear(256, 784)
    )
    head = ClusteringHead(10)
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3)
    uniform = distributions.VonMisesFisher(torch.eye(10)[0], 0.0)

    def loss(batch):
        posterior = encoder(batch)
        code = posterior.rsample()
        head(code.detach())
        prior = head.distribution() if learned else uniform
        errors = torch.binary_cross_entropy_with_logits(decoder(code), batch, reduction=0)
        return (errors.sum(1) - posterior.entropy() - prior.log_prob(code)).mean()

    for _ in range(epochs):
        for batch in images[torch.randperm(len(images))].bernoulli().split(100):
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
        if learned:
            head.update()
    with torch.no_grad():
        return float(loss(held_out.repeat(5, 1)))


@untimed
def vae_prior(setting):
    """The held-out negative ELBO of a VAE on MNIST, with the uniform prior and with a head."""
    images = torch.from_numpy(setting.load("mnist_test")["x"]).float()
    images = images[torch.randperm(len(images))] / images.max()
    held_out = images[8000:].bernoulli()
    for seed in range(2):
        scores = {}
        for name in ("uniform", "head"):
            torch.manual_seed(seed)
            scores[name] = negative_elbo(images[:8000], held_out, name == "head")
        show(f"seed {seed}", "a nat lower", **scores)


@untimed
def dp_batches(setting):
    """DPMixture.partial_fit on sphere30, against one fit."""
    data = setting.load("sphere30")
    x, y = data["x"], data["y"]
    shuffled = np.random.default_rng(0).permutation(len(y))
    by_class = y.argsort(kind="stable")
    for family in ("tangent_gaussian", "vmf"):
        whole = DPMixture(family, random_state=0).fit(x)
        show(f"{family}, one fit", NMI=nmi(y, whole.labels_), K=whole.n_clusters_)
        for name, order, count in [
            ("shuffled", shuffled, 10),
            ("by class", by_class, 10),
            ("shuffled, ten times over", np.tile(shuffled, 10), 100),
            ("shuffled", shuffled, 100),
        ]:
            model = DPMixture(family, random_state=0)
            with PeakMemory(setting.device) as memory:
                for rows in np.array_split(order, count):
                    model.partial_fit(x[rows])
            figures = {"NMI": nmi(y, model.predict(x)), "K": model.n_clusters_}
            show(f"{count} batches, {name}", "NMI >= 0.94", **figures, MB=round(memory.megabytes))
