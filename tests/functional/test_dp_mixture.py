import numpy as np
import pytest
import torch

from tests.estimators import FAMILIES, same_clusters, topics
from tests.functional.problems import ragged
from tests.guards import device_guard
from tests.inference.dp.posteriors import (
    CASES,
    FIVE,
    KAPPA,
    PULL,
    bind,
    five_point_posterior,
    posterior_by_averaging,
    total_variation,
)
from torchmix._core.draws import Streams
from torchmix._core.mapping import map_tensors
from torchmix._inference.batched import sampler
from torchmix._inference.dp import anchored
from torchmix._inference.dp.stack import Stack, Stepper
from torchmix._inference.dp.step import Step
from torchmix.data import Rows
from torchmix.families import VMFFamily
from torchmix.functional import dp_mixture


def fit(x, family="vmf", **options):
    return dp_mixture(x, family, generator=torch.Generator().manual_seed(0), **options)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.filterwarnings("error")  # vmap warns where it falls back on a loop.
@pytest.mark.long_except("vmf|half-t")
def test_each_problem_has_its_own_clusters(name, device):
    """Under the conditional prior one run in twenty adds a cluster, so each problem has three."""
    problems = ragged(name, (150, 100, 120), (3, 2, 1))
    x, mask, y = (
        v.to(device).expand(3 if name == "conditional" else 1, *v.shape) for v in problems
    )
    with device_guard():
        found = fit(x, FAMILIES[name], mask=mask, n_samples=4, keep_samples=True)
    right = torch.tensor([[*map(same_clusters, *run)] for run in zip(found.labels, y, strict=True)])
    assert found.n_clusters.median(0).values.tolist() == [3, 2, 1]
    assert (right.float().mean(0) > 0.5).all()
    assert torch.equal(found.label_samples < 0, ~mask.expand(4, *mask.shape))


def test_each_problem_has_its_own_prior():
    x, _, y = ragged("half-t", (90,) * 3, dim=3)
    units = torch.tensor([1e-9, 1, 1e9])[:, None, None]
    assert all(map(same_clusters, fit(x * units, "gaussian", n_samples=3).labels, y))


def test_crowds_are_found_and_a_cap_warns():
    x, y = map(torch.stack, zip(*(topics([6] * 40, 128, 0.8) for _ in range(2)), strict=True))
    assert all(map(same_clusters, fit(x, n_samples=3).labels, y))
    with pytest.warns(UserWarning, match="problem 0 .* reached max_clusters=7"):
        capped = fit(x, max_clusters=7, n_samples=5, keep_samples=True)
    assert capped.label_samples.max() == 6


def five_point_distance(steps):
    """A third of the batch is other problems, and the copies have padding."""
    x, mask = torch.randn(1500, 7, 3).double(), torch.ones(1500, 7, dtype=torch.bool)
    x[:1000, 1:6], mask[:1000, [0, 6]] = FIVE, False
    alpha = torch.where(torch.arange(1500) < 1000, 1.3, 4.0)
    family = VMFFamily(KAPPA, PULL, 2.0)
    samples = fit(x, family, mask=mask, alpha=alpha, n_samples=steps, keep_samples=True)
    samples = samples.label_samples[15:, :1000, 1:6].flatten(0, 1).tolist()
    return total_variation(samples, five_point_posterior(np.ones(5), 1.0))


@pytest.mark.long
def test_five_points_match_the_enumerated_posterior():
    # Sampling noise over 52 partitions is about 0.012 at this length.
    assert five_point_distance(80) < 0.022


def test_a_wrong_acceptance_ratio_is_caught(monkeypatch):
    right = anchored.log_division
    monkeypatch.setattr(anchored, "log_division", lambda *arguments: right(*arguments) - 1.5)
    assert five_point_distance(40) > 0.04


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name == "spd-tangent" else name
        for name in CASES
    ],
)
@pytest.mark.long_except("vmf")
def test_every_family_matches_an_enumerated_posterior(name, monkeypatch):
    """Over 15 partitions, noise is about 0.02 here, with that of the averages themselves."""
    (x, model), copies = bind(name, 4), 400
    exact = posterior_by_averaging(x, model)
    monkeypatch.setattr(type(model), "update_prior", lambda self, *_: self)
    x, model = map_tensors(
        lambda v: v.expand(copies, *v.shape), (model.encode(Rows.of(x)).read(slice(None)), model)
    )
    weight, source = torch.ones(copies, 4).double(), torch.arange(4).expand(copies, 4)
    stack = Stack(x, weight, source, 1.0, Streams(0, x.device), 64)
    chain, samples = sampler.fitted(stack, model, source * 0, weight[:, 0]), []
    for turn in range(55):
        chain = Stepper(stack, Step(1 + turn % 3))(chain, 0)[0]
        samples += chain.labels.tolist()
    assert total_variation(samples[20 * copies :], exact) < 0.04
