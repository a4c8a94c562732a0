"""The sampling phase against posteriors that are enumerated, and against Geweke's identity."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import gammaln
from scipy.stats import wishart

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
from torchmix import DPMixture
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.dp import anchored
from torchmix._inference.dp.chain import Chain, start_chain, update_alpha
from torchmix._inference.dp.slice_sweep import draw_above_floor
from torchmix._inference.dp.step import Step, advance
from torchmix._inference.passes import SHORTLIST, measure
from torchmix.data import Batch, Rows
from torchmix.families import SPDTangentFamily, VMFFamily


def five_point_distance(steps, weight=None, temperature=1.0):
    model = DPMixture(
        VMFFamily(KAPPA, PULL, 2.0),
        1.3,
        temperature,
        n_samples=steps,
        keep_samples=True,
        random_state=0,
    )
    samples = model.fit(FIVE, sample_weight=weight).label_samples_.tolist()
    return total_variation(
        samples, five_point_posterior(np.ones(5) if weight is None else weight, temperature)
    )


@pytest.mark.slow  # The batched sampler has a quicker test of each of these two.
def test_five_points_match_the_enumerated_posterior():
    # Sampling noise over 52 partitions is about 0.03 at this length.
    assert five_point_distance(8000) < 0.05


@pytest.mark.slow
def test_a_wrong_acceptance_ratio_is_caught(monkeypatch):
    right = anchored.log_division
    monkeypatch.setattr(anchored, "log_division", lambda *arguments: right(*arguments) - 3)
    assert five_point_distance(4000) > 0.1


@pytest.mark.long
def test_weights_and_temperature_keep_it_exact():
    assert five_point_distance(3000, np.array([3, 1, 1.5, 2, 1]), 2.0) < 0.08


def distance_to_enumeration(x, model, exact, steps, move):
    context = FitContext(model.encode(Rows.of(x)), Streams(0, x.device))
    chain = start_chain(context, model, torch.zeros(len(x), dtype=torch.long), 1, 1.0)
    samples = []
    for _ in range(steps):
        chain = replace(move(context, chain), model=model)
        samples.append(chain.labels.tolist())
    return total_variation(samples, exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_family_matches_an_enumerated_posterior(name, monkeypatch):
    """Over 15 partitions, noise is about 0.02. The batched sampler has a quicker test."""
    x, model = bind(name, 4)

    monkeypatch.setattr(type(model), "update_prior", lambda self, *_: self)

    def move(context, chain):  # Two split/merge moves give their errors more weight.
        return advance(context, chain, Step(2))[0]

    assert distance_to_enumeration(x, model, posterior_by_averaging(x, model), 12_000, move) < 0.04


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long_except("vmf|tangent|half_t")
def test_proposal_densities_are_normalised(name):
    """The mean of likelihood·prior/proposal is the marginal likelihood, for any proposal."""
    x, model = bind(name, 3)
    context, generator = (
        FitContext(model.encode(Rows.of(x)), Streams(0, x.device)),
        torch.Generator().manual_seed(0),
    )
    chain = start_chain(context, model, torch.zeros(3, dtype=torch.long), 1, 1.0)
    count, rows = 20_000, context.rows.read(slice(None))

    def log_likelihood(params):
        return sum(
            model.paired(row.expand(count, *row.shape), params, torch.arange(count)) for row in rows
        )

    copies = torch.zeros(count, dtype=torch.long)
    posterior = model.posterior(chain.stats[copies], chain.params[copies])
    proposed = posterior.sample(generator)
    weighted = (log_likelihood(proposed) + posterior.log_ratio(proposed)).exp().nan_to_num(nan=0.0)
    plain = torch.cat(
        [log_likelihood(model.sample_prior(count, generator)).exp() for _ in range(12)]
    )
    error = (weighted.var() / len(weighted) + plain.var() / len(plain)).sqrt()
    assert abs(weighted.mean() - plain.mean()) < 4 * error
    assert error < 0.1 * plain.mean()
    assert abs(model.posterior(chain.stats, chain.params).log_evidence() - plain.mean().log()) < 1.5


@pytest.mark.parametrize("rank", [None, 1])
def test_a_sweep_over_shortlists_keeps_the_labels_law(rank):
    """The clusters overlap so much that a shortlist leaves out a good part of each row's mass."""
    x = CASES["spd-tangent"][1](20)
    model, streams, copies = SPDTangentFamily(rank).bind(Rows.of(x)), Streams(0, x.device), 10_000
    rows = model.encode(Rows.of(x)).read(slice(None))
    params, log_weights = model.start(rows[0].lerp(rows[:8], 0.3)), torch.rand(8).double()
    law = (model.module(params).log_prob(x[0]).detach() + log_weights).softmax(0)
    assert law.topk(4, largest=False).values.sum() > 0.1
    context = FitContext(Rows.of(rows[:1].repeat(copies, 1, 1, 1)), streams)
    old = torch.multinomial(law, copies, replacement=True)
    new = draw_above_floor(context, model, params, log_weights, old, torch.rand(copies))
    assert (new != old).double().mean() > 0.3 and len(new[new != old].unique()) == SHORTLIST
    assert ((new.bincount() / copies - law).abs() < 4 * (law / copies).sqrt()).all()


def draw_gaussian_hyperparameters(prior, rng):
    spread, p = prior.spread.numpy(), len(prior.spread)
    centre = rng.multivariate_normal(np.zeros(p), spread)
    rho = (
        rng.gamma(0.25, 2)
        if prior.conjugate
        else wishart.rvs(p, np.linalg.inv(p * spread), random_state=rng)
    )
    if prior.half_t:
        dof, scatter = p + 1, np.diag(4 * rng.gamma(0.5, 1e10, p))
    else:
        dof = p - 1 + 1 / rng.gamma(0.5, 2 / p)
        scatter = dof * wishart.rvs(p, spread / p, random_state=rng)
    values = {"centre": centre, "rho": rho, "dof": dof, "scatter": scatter}
    return replace(prior, **{k: torch.tensor(v, dtype=torch.float64) for k, v in values.items()})


def draw_hyperparameters(model, rng):
    """Return the model with hyperparameters from their documented priors, and a summary of them."""
    if hasattr(model, "precision"):
        rate = rng.exponential() * model.precision.shape / model.precision.broadest
        model = replace(
            model, precision=replace(model.precision, typical=model.precision.shape / rate)
        )
        return model, lambda m: m.precision.typical.log()[None]
    if hasattr(model, "broadest"):
        return replace(model, scale=rng.exponential() * model.broadest), lambda m: m.scale.log()[
            None
        ]

    def summary(m):
        p = m.prior
        return torch.stack(
            [p.centre[0].abs().log(), p.rho.flatten()[0].log(), p.dof.log(), p.scatter[0, 0].log()]
        )

    return replace(model, prior=draw_gaussian_hyperparameters(model.prior, rng)), summary


@pytest.mark.parametrize(
    "name", ["vmf", "tangent", "spd", "spd-tangent", "half_t", "conjugate", "conditional"]
)
@pytest.mark.long_except("vmf|half_t")
def test_hyperparameter_updates_pass_gewekes_test(name):
    """Drawing clusters from the prior and hyperparameters from them must keep the hyperprior."""
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    base, changes = bind(name, 20)[1], []
    for _ in range(500):
        model, summary = draw_hyperparameters(base, rng)
        before = summary(model)
        for _ in range(2):
            model = model.update_prior(
                Batch(weight=torch.tensor([1.0, 0, 2])), model.sample_prior(3, generator), generator
            )
        after = summary(model)
        changes.append(
            torch.cat([after - before, (after / 3).tanh() ** 2 - (before / 3).tanh() ** 2])
        )
    changes = torch.stack(changes)
    changes = changes[changes.isfinite().all(1)]
    assert len(changes) > 490
    assert changes.std(0).max() > 0.3
    assert (changes.mean(0).abs() <= 4 * changes.std(0) / len(changes) ** 0.5).all()


@pytest.mark.parametrize("name", CASES)
def test_parameter_updates_pass_gewekes_test(name):
    """Drawing rows from clusters and clusters from them must keep the prior."""
    base, count = bind(name, 20)[1], 1500
    if "tangent" in name:  # Narrow, so that no row wraps around the sphere or overflows.
        base = replace(base, scale=base.scale / 20)
    streams = Streams(0, torch.device("cpu"))
    params = start = base.sample_prior(count, streams.shared)
    labels = torch.arange(count).repeat(3)
    for _ in range(4):
        x = base.module(params).sample((3,), streams.shared).flatten(0, 1)
        context = FitContext(base.encode(Rows.of(x)), streams)
        at = lambda p, context=context: measure(context, base, labels, p)  # noqa: E731
        chain = Chain(base, labels, params, at(params), None)
        params = base.resample(chain.stats, params, at, streams.shared)[1]
    for field, before in vars(start).items():
        after = getattr(params, field)
        assert (after != before).reshape(count, -1).any(1).double().mean() > 0.5
        if field not in ("whitener", "basis"):  # These are defined only up to a rotation.
            change = (after.abs().log1p() - before.abs().log1p()).reshape(count, -1)
            assert (change.mean(0).abs() <= 4 * change.std(0) / count**0.5 + 1e-12).all(), field


def test_alpha_follows_its_posterior():
    grid = np.exp(np.linspace(-6, math.log(200), 4000))
    log_density = 6.5 * np.log(grid) - 0.5 / grid + gammaln(grid) - gammaln(grid + 200)
    expected = np.average(np.log(grid), weights=np.exp(log_density - log_density.max()))
    alpha, generator, draws = torch.tensor(1.0).double(), torch.Generator().manual_seed(0), []
    for _ in range(2000):
        alpha = update_alpha(alpha, 7, 200.0, generator)
        draws.append(math.log(alpha))
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / 1000**0.5
