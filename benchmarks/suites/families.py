"""Tangent Gaussian, Watson, SPD and Gaussian mixtures."""

import math

import numpy as np
import scipy.stats
import torch
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi
from sklearn.mixture import BayesianGaussianMixture

import torchmix
from torchmix import DPMixture, FiniteMixture, nn
from torchmix._core.vectors import unit
from torchmix.families import GaussianFamily
from torchmix.manifolds._sphere import tangent_frame

from ..common import benchmark, host, show, untimed
from ..embedding_sets import shuffled


def straub_protocol(seed):
    """30,000 points in 30 tangent Gaussians on the 2-sphere (Straub et al. 2015)."""
    torch.manual_seed(seed)
    means = []
    while len(means) < 30:
        mean = unit(torch.randn(3, dtype=torch.float64))
        if all(mean @ other < math.cos(math.radians(15)) for other in means):
            means.append(mean)
    law = scipy.stats.invwishart(4, 4 * math.radians(4) ** 2 * np.eye(2))
    roots = torch.linalg.cholesky(torch.from_numpy(law.rvs(30, random_state=seed)))
    loc = torch.stack(means)
    truth = nn.TangentGaussian(loc, 1e-5, tangent_frame(loc) @ roots)
    x = truth.sample((1000,)).flatten(0, 1)
    return (
        x.float().numpy(),
        np.tile(np.arange(30), 1000),
        nn.Mixture(truth).responsibilities(x).argmax(1),
    )


@untimed
def tgmm(setting):
    """DP-TGMM on ten runs of the paper's synthetic protocol, and on sphere30."""
    results = {}
    for seed in range(10):
        x, y, oracle = straub_protocol(seed)
        options = {"random_state": seed, "device": setting.device}
        results.setdefault("true parameters", []).append((nmi(y, oracle), 30))
        for name, model in {
            "DP-TGMM": DPMixture("tangent_gaussian", **options),
            "FSD-TGMM": FiniteMixture(100, "tangent_gaussian", "gibbs", alpha=0.01, **options),
            "DP Gaussian mixture": DPMixture("gaussian", **options),
            "spherical k-means, told K": torchmix.SphericalKMeans(30, **options),
        }.items():
            labels = model.fit_predict(x)
            results.setdefault(name, []).append((nmi(y, labels), len(set(labels))))
    for name, runs in results.items():
        scores, counts = zip(*runs, strict=True)
        target = (
            "NMI within 0.02 of the true parameters, K within 3 of 30"
            if name == "DP-TGMM"
            else None
        )
        show(
            f"protocol, {name}",
            target,
            NMI=np.mean(scores),
            K=np.mean(counts),
            K_range=(min(counts), max(counts)),
        )
    data = setting.load("sphere30")
    for seed in range(3):
        model = DPMixture("tangent_gaussian", random_state=seed, device=setting.device)
        seconds, labels = setting.time(lambda: model.fit_predict(data["x"]))
        show(
            f"sphere30, seed {seed}",
            "NMI >= 0.95",
            NMI=nmi(data["y"], labels),
            K=model.n_clusters_,
            s=seconds,
        )


@untimed
def earth(setting):
    """Held-out negative log-likelihood of earth events, over three random 80/20 splits."""
    data = setting.load("earth_events")
    for name, key, target in (
        ("earthquakes", "x", -0.22),
        ("floods", "x_flood", 0.45),
        ("fires", "x_fire", -1.18),
    ):
        for family in ("tangent_gaussian", "vmf"):
            runs = []
            for seed in range(3):
                x = np.random.default_rng(seed).permutation(data[key])
                train, test = np.split(x, [len(x) * 4 // 5])
                model = DPMixture(family, alpha=None, random_state=seed, device=setting.device)
                seconds, _ = setting.time(lambda: model.fit(train))
                runs.append((-model.score(test), model.trace_["n_clusters"][-1], seconds))
            loss, count, seconds = np.mean(runs, 0)
            show(
                f"{name}, {family}",
                f"<= {target}",
                NLL=loss,
                sd=np.std(runs, 0)[0],
                K=round(count),
                s=seconds,
            )


@benchmark
def spd(setting):
    """Hard SPD clustering against pyRiemann."""
    from pyriemann.clustering import Kmeans

    data = setting.load("emg_cov")
    x, runs = data["x"].astype(np.float64), []
    for seed in range(3):
        ours = FiniteMixture(
            5, "spd", method="hard", n_init=3, random_state=seed, device=setting.device
        )
        peer = Kmeans(5, n_init=3, random_state=seed)
        fits = [setting.time(lambda: model.fit(x)) for model in (ours, peer)]
        runs.append(
            [(s, nmi(data["y"], fit.labels_), ari(data["y"], fit.labels_)) for s, fit in fits]
        )
    (seconds, score, rand), (peer_seconds, peer_score, peer_rand) = np.mean(runs, 0)
    show(
        "emg_cov, mean of three seeds",
        ">= 5 times as fast, NMI within 0.05",
        speedup=peer_seconds / seconds,
        s=seconds,
        NMI=score,
        ARI=rand,
        pyRiemann_NMI=peer_score,
        pyRiemann_ARI=peer_rand,
    )


@untimed
def spd_families(setting):
    """The default DP of each SPD family on four fifths of real covariances, scored on the rest."""
    for name in ("texture_cov", "emg_cov", "eeg_bci4_2a_cov"):
        data = setting.load(name)
        x, y = shuffled(data["x"], data["y"], 0)
        cut = len(y) * 4 // 5
        for family in ("spd", "spd_tangent"):
            model = DPMixture(family, random_state=0, device=setting.device)
            seconds, labels = setting.time(lambda: model.fit_predict(x[:cut]))
            scores = {"NMI": nmi(y[:cut], labels), "ARI": ari(y[:cut], labels)}
            show(
                f"{name}, {family}",
                K=model.n_clusters_,
                **scores,
                held_out=model.score(x[cut:]),
                s=seconds,
            )


@untimed
def spd_classifier(setting):
    """The manual's classifier against pyRiemann's MDM, from one EEG session to the other."""
    from pyriemann.classification import MDM

    data = setting.load("eeg_bci4_2a_cov")
    x, y, test = data["x"].astype(np.float64), data["y"], data["is_test"].astype(bool)
    classes = np.unique(y)
    models = [
        FiniteMixture(1, "spd_tangent", random_state=0, device=setting.device).fit(
            x[~test & (y == k)]
        )
        for k in classes
    ]
    found = classes[np.argmax([model.score_samples(x[test]) for model in models], 0)]
    peer = MDM().fit(x[~test], y[~test]).score(x[test], y[test])
    show("accuracy", "no lower than MDM's", ours=np.mean(found == y[test]), MDM=peer)


@untimed
def watson_axes(setting):
    """A DP of Watson clusters on the fibre axes of dti_small64."""
    train, test = np.split(
        np.random.default_rng(0).permutation(setting.load("dti_small64")["axis"]), [778]
    )
    model = DPMixture("watson", random_state=0, device=setting.device).fit(train)
    single = FiniteMixture(1, "watson", device=setting.device).fit(train)
    show(
        "held-out NLL",
        K=model.n_clusters_,
        DP=-model.score(test),
        one_cluster=-single.score(test),
        uniform=math.log(4 * math.pi),
    )


@benchmark
def gaussian(setting):
    """The Gaussian DP against scikit-learn's BayesianGaussianMixture with 40 components."""
    truth = nn.Gaussian(
        2 * torch.randn(20, 16), torchmix.manifolds.expm(0.15 * torch.randn(20, 16, 16))
    )
    x, y = host(truth.sample((5000,)).flatten(0, 1)), np.tile(np.arange(20), 5000)
    ours = DPMixture("gaussian", random_state=0, device=setting.device)
    peer = BayesianGaussianMixture(n_components=40, random_state=0)
    (seconds, labels), (peer_seconds, peer_labels) = (
        setting.time(lambda: m.fit_predict(x)) for m in (ours, peer)
    )
    show(
        "100,000 × 16, 20 clusters",
        ">= 5 times as fast, no lower AMI",
        speedup=peer_seconds / seconds,
        s=seconds,
        K=ours.n_clusters_,
        AMI=ami(y, labels),
        ARI=ari(y, labels),
        peer_AMI=ami(y, peer_labels),
        peer_ARI=ari(y, peer_labels),
    )


@untimed
def gaussian_priors(setting):
    """The three Gaussian priors on Lee and Kim's sets, with α inferred."""
    data = setting.load("half_t_sets")
    for name in ("faithful", "faithful_plus_two", "toy1", "toy2", "toy3"):
        for prior in ("half_t", "conjugate", "conditional"):
            model = DPMixture(
                GaussianFamily(prior), None, n_samples=500, random_state=0, device=setting.device
            ).fit(data[name])
            scores = {"AMI": ami(data[f"{name}_y"], model.labels_)} if f"{name}_y" in data else {}
            posterior = model.n_clusters_posterior_
            show(
                f"{name}, {prior}",
                K=model.n_clusters_,
                mean_K=posterior @ np.arange(len(posterior)),
                **scores,
            )
