"""Properties that inference relies on, for every family."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.estimators import FAMILIES, clusters
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.passes import fit_labels, log_joint, refit_clusters
from torchmix.data import Rows
from torchmix.data._table import read_table
from torchmix.distributions import SPDTangentGaussian
from torchmix.families import SPDTangentFamily
from torchmix.families._names import as_family

every_family = pytest.mark.parametrize("name", FAMILIES)


def fitted(name, seed, dim):
    x, y = clusters(name, 240, dim=dim, seed=seed)
    family = as_family(FAMILIES[name])
    raw = read_table(x.astype(float), family.space()).rows
    model, labels = family.bind(raw), torch.from_numpy(y)
    context = FitContext(model.encode(raw), Streams(seed, raw.device))
    return raw.read(slice(None)), context, model, labels, *fit_labels(context, model, labels, 3)


def assert_same(a, b):
    assert_close(vars(a), vars(b), rtol=1e-6, atol=1e-6)


@every_family
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), dim=st.sampled_from([6, 40]), cut=st.integers(0, 240))
def test_statistics_add_up_and_give_the_likelihood(name, seed, dim, cut):
    raw, context, model, labels, _, params = fitted(name, seed, dim)
    x, weight = context.rows.read(slice(None)), torch.rand(240, dtype=torch.float64)
    whole = model.statistics(x, labels, weight, params)
    parts = [
        model.statistics(x[part], labels[part], weight[part], params)
        for part in (slice(cut), slice(cut, None))
    ]
    assert_same(parts[0] + parts[1], whole)
    assert_same(model.soft_statistics(x, torch.eye(3)[labels] * weight[:, None], params), whole)

    exact = model.module(params).log_prob(raw[:, None]).detach()
    own = model.paired(x, params, labels)
    assert_close(own, exact.gather(1, labels[:, None])[:, 0], rtol=1e-6, atol=1e-6)
    assert_close(
        model.log_likelihood(whole, params),
        torch.zeros(3).double().index_add(0, labels, weight * own),
        rtol=1e-5,
        atol=1e-3,
    )
    assert (model.scores(x, params) >= exact - 1e-5 * (1 + exact.abs())).all()
    assert_close(
        log_joint(model, x, params, torch.zeros(3), margin=torch.inf), exact, rtol=1e-5, atol=1e-5
    )


@every_family
@pytest.mark.parametrize("dim", [6, 40])
def test_pooled_statistics_come_close_to_a_fresh_pass(name, dim):
    _, context, model, labels, _, _ = fitted(name, 0, dim)
    halves = torch.where(
        labels == 0, (model.features(context.rows.read(slice(None)))[:, 1] > 0).long(), labels + 1
    )
    stats, params = fit_labels(context, model, halves, 4)
    pooled, at = model.pool(stats[:1], params[:1], stats[1:2], params[1:2])
    fresh = refit_clusters(
        context.on((labels == 0).nonzero()[:, 0]), model, labels[labels == 0], at, 3
    )
    assert (
        model.posterior(pooled, at).log_evidence() - model.posterior(*fresh).log_evidence()
    ).abs() < 8


@pytest.mark.parametrize("stretch", [0.0, 3.0])
def test_a_low_rank_cluster_believes_only_real_axes(stretch):
    """Sixty rows in 36 dimensions. Eight axes, taken as seen, would cost a new row far more."""
    factor = 0.1 * stretch * torch.eye(36).double()[:, :1]
    truth = SPDTangentGaussian(torch.eye(8).double(), 0.1, factor)
    losses = []
    for _ in range(6):
        x, new = truth.sample((60,)), truth.sample((300,))
        model = SPDTangentFamily().bind(Rows.of(x))
        context = FitContext(model.encode(Rows.of(x)), Streams(0, x.device))
        fitted = model.module(fit_labels(context, model, torch.zeros(60).long(), 1)[1])
        losses.append((truth.log_prob(new) - fitted.log_prob(new)).mean().item())
    # The mean alone costs 36/120, and a real axis about as much again.
    assert sum(losses) / 6 < (0.8 if stretch else 0.5)
