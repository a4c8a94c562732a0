"""The step's purity and cost, chains that guide each other, and the compiled form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

from tests.estimators import same_clusters, topics
from tests.guards import LaunchCounter, SyncCounter, needs_recent_torch
from tests.inference.dp.posteriors import FIVE, KAPPA, PULL, five_point_posterior, total_variation
from torchmix import DPMixture
from torchmix._core.draws import Streams
from torchmix._core.mapping import map_tensors, tensors_of
from torchmix._inference.batched import sampler
from torchmix._inference.context import FitContext
from torchmix._inference.dp.chain import start_chain
from torchmix._inference.dp.slice_sweep import Weights
from torchmix._inference.dp.stack import Stepper
from torchmix._inference.dp.step import Step, prepared
from torchmix.data import Rows
from torchmix.families import GaussianFamily, VMFFamily
from torchmix.functional import dp_mixture

CPU = torch.device("cpu")
both_families = pytest.mark.parametrize(
    ("family", "dim"), [(VMFFamily(), 384), (GaussianFamily(), 4)], ids=["vmf", "gaussian"]
)


def ready(family, dim):
    x, y = topics([30] * 4, dim, 0.8)
    model = family.bind(Rows.of(x))
    context = FitContext(model.encode(Rows.of(x)), Streams(0, CPU))
    chain = start_chain(context, model, y, 4, 1.0)
    counts, shared = context.counts(y, 4), context.streams.shared
    weights = Weights.drawn(counts, chain.alpha, shared).completed(64, shared)
    return context, *prepared(chain, counts, weights, 2, 64, context.streams)


@both_families
def test_a_step_is_pure_and_keeps_its_shapes(family, dim):
    context, chain, noise = ready(family, dim)
    before = map_tensors(torch.clone, chain)
    first, second = (
        Step(2, True)(context, chain, replace(noise, streams=Streams(1, CPU)))[0] for _ in range(2)
    )
    assert all(map(torch.equal, tensors_of(chain), tensors_of(before)))
    assert all(map(torch.equal, tensors_of(first), tensors_of(second)))
    assert [v.shape for v in tensors_of(first)] == [v.shape for v in tensors_of(chain)]


@pytest.mark.parametrize("prior", ["half_t", "conjugate", "conditional"])
def test_a_wide_gaussian_step_never_waits(prior):
    context, chain, noise = ready(GaussianFamily(prior), 24)
    Step()(context, chain, noise)
    with torch.no_grad(), SyncCounter() as waits:
        Step()(context, chain, noise)
    assert waits.count == 0


@both_families
def test_steps_never_wait_and_launch_few_kernels(family, dim):
    context, chain, noise = ready(family, dim)
    Step()(context, chain, noise)
    with torch.no_grad(), SyncCounter() as waits, LaunchCounter() as launches:
        for number in range(Step.period):
            Step().at(number)(context, chain, noise)
    assert waits.count == 0 and launches.count <= 500 * Step.period


def test_guided_splits_and_merges_keep_the_posterior():
    """Sampling noise over 52 partitions is about 0.012 at this length."""
    copies, family = 1000, VMFFamily(KAPPA, PULL, 2.0)
    size, x = torch.full((copies,), 5), FIVE.expand(copies, -1, -1)
    stack, model, _ = sampler.bind(family, x, size, 1.0, Streams(0, CPU), 64)
    labels, alpha = torch.zeros(copies, 5).long(), torch.full((copies,), 1.3).double()
    chain, samples, moves = sampler.fitted(stack, model, labels, alpha), [], 0
    stepper = Stepper(stack, Step(3, period=1), one_table=True)
    for number in range(70):
        chain, info = stepper(chain, number)
        samples, moves = samples + chain.labels.tolist(), moves + info[:, 4:].mean(0)
    assert (moves[1::2] > 5).all()
    assert total_variation(samples[15 * copies :], five_point_posterior(np.ones(5), 1.0)) < 0.022


@pytest.mark.filterwarnings("ignore:the chains disagree")
def test_the_trace_shows_acceptance_rates():
    trace = DPMixture(n_chains=4, n_samples=200, random_state=0).fit(FIVE).trace_
    for name in ("split_acceptance", "merge_acceptance"):
        assert trace[name].shape == trace["alpha"].shape and 0.05 < trace[name][-1] <= 1


def gap_of_compiled_chains(family, device="cpu"):
    """How far their mean K is from that of eager chains on the CPU, and its standard error."""
    means, variances = [], []
    for place, compiled in (("cpu", False), (device, True)):
        model = DPMixture(family, n_chains=8, n_samples=200, compile=compiled, random_state=0)
        trace = model.fit(FIVE.to(place)).trace_
        counts = trace["n_clusters"][trace["sampling"]]
        means.append(counts.mean())
        variances.append(counts.var() / model.ess_["n_clusters"])
    return abs(means[0] - means[1]), sum(variances) ** 0.5


@needs_recent_torch
@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", ["vmf", "gaussian"])
@pytest.mark.long
def test_compiled_chains_follow_the_eager_law(family, backend, monkeypatch):
    if backend != "inductor":
        real = torch.compile
        monkeypatch.setattr(
            torch, "compile", lambda graph, options, **rest: real(graph, backend=backend, **rest)
        )
    state = torch.get_rng_state()
    gap, error = gap_of_compiled_chains(family)
    assert gap < 4 * error < 1
    assert torch.equal(state, torch.get_rng_state())


@needs_recent_torch
def test_a_compiled_step_that_lacks_room_is_taken_again_with_the_same_weights(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda graph, **_: graph)
    found = []
    for compiled in (False, True):
        size, x = torch.full((4,), 5), FIVE.expand(4, -1, -1)
        stack, model, _ = sampler.bind(VMFFamily(KAPPA), x, size, 1.0, Streams(0, CPU), 64)
        alpha = torch.full((4,), 20.0).double()
        chain = sampler.fitted(stack, model, torch.zeros(4, 5).long(), alpha)
        stepper = Stepper(stack, Step(), compiled, _slots=int(compiled), _sticks=3)
        found.append(tensors_of(stepper(chain, 1)))
    assert all(map(torch.equal, *found)) and stepper._slots > 9 and stepper._sticks > 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_chains_agree_on_iris(seed):
    """A tenth of its posterior gives a dozen large flowers a cluster, which sweeps seldom undo."""
    model = DPMixture("gaussian", n_chains=16, n_samples=1500, random_state=seed)
    assert model.fit(load_iris().data).rhat_["n_clusters"] < 1.08


def test_other_families_say_that_they_cannot_compile():
    with pytest.raises(ValueError, match="compile=True can't.*Watson"):
        DPMixture("watson", compile=True).fit(FIVE)
    with pytest.raises(ValueError, match="compile=True can't.*Watson"):
        dp_mixture(FIVE, "watson", compile=True)


def topics_with_parts(count, seed):
    """Return topics that are flat, 8-dimensional clouds, which no single vMF fits."""
    torch.manual_seed(seed)
    x, y = topics([80] * count, 128, 0.8)
    spread = torch.randn(count, 8, 128)[y] * torch.randn(len(y), 8, 1)
    return x + 0.025 * spread.sum(1), y


@pytest.mark.parametrize("seed", range(3))
def test_an_automatic_temperature_joins_fragments(seed):
    x, y = topics_with_parts(3, seed)
    cold, auto = (DPMixture(temperature=t, n_samples=8, random_state=0).fit(x) for t in (1, "auto"))
    assert cold.n_clusters_ > 6 and cold.temperature_ == 1
    assert same_clusters(auto.labels_, y) and auto.temperature_ > 2


def test_each_problem_gets_its_own_temperature_and_alpha():
    (flat, y), (plain, z) = topics_with_parts(3, 0), topics([20] * 12, 128, 0.6)
    generator = torch.Generator().manual_seed(0)
    found = dp_mixture(
        torch.stack([flat, plain]),
        temperature="auto",
        alpha=None,
        n_samples=20,
        generator=generator,
    )
    assert same_clusters(found.labels[0], y) and same_clusters(found.labels[1], z)
    assert found.temperature[0] > 2 * found.temperature[1] and found.alpha[1] > 2 * found.alpha[0]
