"""The wrapped normal family in every algorithm, on every manifold."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchmix
from tests.estimators import fit_silently, same_clusters
from tests.geometries import MANIFOLDS, clusters_on, points, quadrature, wide
from tests.guards import device_guard
from tests.inference.dp.posteriors import averaged_posterior, total_variation
from tests.ranks import on_two_ranks
from torchmix import DPMixture, FiniteMixture, functional, nn
from torchmix._core.draws import Streams
from torchmix._core.geoopt import geoopt
from torchmix._core.mapping import map_tensors
from torchmix._inference.batched import sampler
from torchmix._inference.dp.stack import Stack, Stepper
from torchmix._inference.dp.step import Step
from torchmix.data import Rows
from torchmix.distributions import WrappedNormal
from torchmix.families import WrappedNormalFamily
from torchmix.heads import ClusteringHead
from torchmix.manifolds import Rotations, Torus, chart_for, to_quaternion

every_manifold = pytest.mark.parametrize("name", MANIFOLDS)


@every_manifold
@pytest.mark.long_except("torus|ball")
def test_estimators_find_the_clusters_and_are_saved(name, tmp_path, device):
    manifold, x, y = clusters_on(name)
    x, family = x.float().to(device), WrappedNormalFamily(manifold)
    for model in (DPMixture(family, n_samples=4), FiniteMixture(3, family)):
        with device_guard():
            scores = model.set_params(random_state=0).fit(x).score_samples(x)
        assert same_clusters(model.labels_, y)
        torchmix.save(model, tmp_path / "model")
        for other in (torchmix.load(tmp_path / "model", device), pickle.loads(pickle.dumps(model))):
            assert torch.equal(other.score_samples(x), scores)
            assert torch.equal(other.model_.log_prob(x), model.model_.log_prob(x))
    assert_close(model.model_.log_prob(x), scores, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["ball", "torus", "rotations", "product", "own"])
@pytest.mark.long_except("torus")
def test_batches_and_heads_find_them(name):
    manifold, x, y = clusters_on(name, 90)
    family = WrappedNormalFamily(manifold)
    both, generator = torch.stack([x, x.flip(0)]), torch.Generator().manual_seed(0)
    found = functional.dp_mixture(both, family, n_samples=2, generator=generator)
    fit = functional.fit_mixture(both.requires_grad_(), 3, family, n_iter=3)
    assert same_clusters(found.labels[0], y) and same_clusters(fit.labels[1], y.flip(0))
    assert torch.autograd.grad(fit.log_likelihood.sum(), both)[0].isfinite().all()
    head = ClusteringHead(x.shape[-1], family, 8)
    head(x.float()).loss.backward()
    assert head.update() == 3 and same_clusters(head(x.float()).labels, y)


@pytest.mark.parametrize("name", ["ball", "lorentz", "torus", "rotations", "product"])
@pytest.mark.long
def test_the_sampler_matches_an_enumerated_posterior(name, monkeypatch):
    """Over 5 partitions, noise is about 0.012 here, with that of the averages themselves."""
    (manifold, x), copies = points(name, 3, spread=0.6), 500
    model = WrappedNormalFamily(manifold).bind(Rows.of(x))
    generator = torch.Generator().manual_seed(0)
    exact = averaged_posterior(model.scores(x, model.sample_prior(150_000, generator)))
    monkeypatch.setattr(type(model), "update_prior", lambda self, *_: self)
    x, model = map_tensors(lambda v: v.expand(copies, *v.shape), (x, model))
    stack, labels = Stack(x, None, None, 1.0, Streams(0, x.device), 64), torch.zeros(copies, 3)
    chain, samples = sampler.fitted(stack, model, labels.long(), labels[:, 0].double() + 1), []
    for _ in range(40):
        chain = Stepper(stack, Step())(chain, 0)[0]
        samples += chain.labels.tolist()
    assert total_variation(samples[15 * copies :], exact) < 0.04


def test_scores_include_the_mass_that_wraps():
    x = WrappedNormal(Torus(), wide([3.0, 0.0]), 0.2, wide([[1.6], [0.4]])).sample((300,))
    grid, volume = (v[::7] for v in quadrature("torus"))
    for model in (FiniteMixture(1, "torus"), DPMixture("torus", n_samples=5, random_state=0)):
        assert 7 * model.fit(x).score_samples(grid).exp() @ volume == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long_except("0")
def test_low_rank_clusters_near_the_rim(seed):
    torch.manual_seed(seed)
    ball, y = geoopt.PoincareBall(), torch.arange(400) % 4
    loc = 0.999 * torch.nn.functional.normalize(torch.randn(4, 32))
    x = WrappedNormal(ball, loc[y], 0.05, 0.1 * torch.randn(4, 32, 1)[y]).sample()
    model = DPMixture(WrappedNormalFamily(ball, 2), n_samples=4, random_state=0)
    assert same_clusters(model.fit_predict(x), y)


def test_quaternions_of_either_sign_are_their_matrices():
    _, x, y = clusters_on("rotations")
    q = to_quaternion(x) * torch.randn(len(x), 1).sign()
    model = FiniteMixture(3, "rotation", random_state=0).fit(DataLoader(q, 50))
    assert same_clusters(model.labels_, y) and model.cluster_centers_.shape == (3, 3, 3)
    assert_close(model.score_samples(q), model.score_samples(x))
    assert_close(model.model_.log_prob(q), model.model_.log_prob(x))
    assert same_clusters(functional.fit_mixture(q, 3, "rotation", init=q[:3], n_iter=2).labels, y)
    head = ClusteringHead(4, "rotation", 8)
    head(q)
    assert head.update() == 3


def test_mistakes_are_named():
    ball, x, _ = clusters_on("ball")
    outside = x.index_fill(0, torch.tensor([4, 7]), 2.0)
    with pytest.raises(ValueError, match=r"not on the family's manifold at \[4, 7\]"):
        DPMixture(WrappedNormalFamily(ball)).fit(outside)
    with pytest.raises(ValueError, match=r"not on the family's manifold at \[1\]"):
        FiniteMixture(1, "rotation").fit(torch.stack([torch.eye(3), -torch.eye(3)]))
    with pytest.raises(ValueError, match="looks like degrees"):
        FiniteMixture(3, "torus").fit(clusters_on("torus")[1].rad2deg())
    tagged = geoopt.ManifoldTensor(x, manifold=ball)
    for model in (torchmix.EmbeddingClustering(), FiniteMixture(3, "poincare")):
        for rows in (tagged, geoopt.ManifoldParameter(tagged)):
            with pytest.raises(ValueError, match="whose geometry would be ignored"):
                model.fit(rows)
        model.fit(tagged.as_subclass(torch.Tensor))
    for call in (ClusteringHead(2), lambda rows: functional.fit_mixture(rows, 2)):
        with pytest.raises(ValueError, match="whose geometry would be ignored"):
            call(geoopt.ManifoldParameter(tagged))
    fit_silently(FiniteMixture(3, WrappedNormalFamily(ball)), tagged)
    with pytest.raises(TypeError, match="orthonormal_frame"):
        DPMixture(WrappedNormalFamily(geoopt.Stereographic())).fit(x)


def fit_shards(rank, folder):
    found = []
    for name in ("ball", "torus", "rotations"):
        torch.manual_seed(0)
        manifold, x, y = clusters_on(name)
        model = DPMixture(WrappedNormalFamily(manifold), n_samples=3, distributed=True)
        model.set_params(random_state=0, checkpoint=f"{folder}/{name}").fit(x[(y == 0) == rank])
        found.append((same_clusters(model.predict(x), y), model.score(x)))
    return found


@pytest.mark.long
def test_two_ranks_get_one_model(tmp_path):
    first, second = on_two_ranks(fit_shards, tmp_path)
    assert first == second and all(right for right, _ in first)


@every_manifold
def test_a_module_fits_and_an_output_layer_trains(name):
    manifold, (loc, other) = points(name, 2)
    size = chart_for(manifold, loc).size
    truth = WrappedNormal(manifold, loc, 0.1, 0.1 * torch.randn(size, 1))
    x = truth.sample((1000,))
    module = nn.WrappedNormal(manifold, other, 1.0, torch.ones(size, 1)).fit(x)
    assert -1 < (module.log_prob(x) - truth.log_prob(x)).sum() < 15
    layer, features = nn.WrappedNormalOutput(4, manifold, loc.shape[-1], 2), torch.randn(100, 4)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.05), []
    for _ in range(30):
        optimizer.zero_grad()
        losses.append(-layer(features).log_prob(x[:100].float()).mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 1.5


def test_a_curvature_is_learned_and_stays_its_modules_own(tmp_path):
    x = WrappedNormal(geoopt.PoincareBall(0.3), torch.zeros(2), 0.2).sample((200,))
    first = nn.WrappedNormal(geoopt.PoincareBall(learnable=True), torch.zeros(2), 0.5)
    torchmix.save(first, tmp_path / "module")
    for module in (copy.deepcopy(first), torchmix.load(tmp_path / "module")):
        assert module.loc.manifold is module.manifold is not first.manifold
        (-module.log_prob(x).mean()).backward()
        geoopt.optim.RiemannianAdam(module.parameters(), 0.01).step()
        assert module.manifold.c != 1 and first.manifold.c == 1


@pytest.mark.parametrize("kind", ["watson", "rotation"])
def test_a_layer_can_follow_a_whole_turn(kind):
    """An axis comes back with its sign changed, which no continuous predicted vector does."""
    angle = torch.linspace(0, 2 * math.pi, 100)
    q = torch.stack([(angle / 2).cos(), (angle / 2).sin(), 0 * angle, 0 * angle], 1)
    features = torch.stack([angle.cos(), angle.sin()], 1)
    layer = nn.WatsonOutput(2, 4) if kind == "watson" else nn.WrappedNormalOutput(2, Rotations())
    target = q if kind == "watson" else torchmix.manifolds.from_quaternion(q)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(150):
        optimizer.zero_grad()
        (-layer(features).log_prob(target).mean()).backward()
        optimizer.step()
    mode = layer(features).mode
    assert ((mode if kind == "watson" else to_quaternion(mode)) * q).sum(1).abs().min() > 0.99


def test_a_watson_layer_opens_weights_that_predict_the_basis_itself():
    state = {"linear.weight": torch.randn(5, 3), "linear.bias": torch.randn(5)}
    layer, x = nn.WatsonOutput(3, 4), torch.randn(6, 3)
    layer.load_state_dict(state)
    axis = torch.nn.functional.linear(x, *state.values())[:, 1:]
    assert_close(layer(x).basis[..., 0], torch.nn.functional.normalize(axis))
