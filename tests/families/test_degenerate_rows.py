"""Rows that fill only some directions, lie on a lattice, or are too few for a cluster's rank."""

import numpy as np
import pytest
import torch
from scipy.stats import norm, special_ortho_group
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import DPMixture, FiniteMixture, functional
from torchmix.families import SPDTangentFamily, TangentGaussianFamily


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("size", "turned"), [(3, False), (4, True), (8, False)])
@pytest.mark.long_except("4-.*")
def test_matrices_that_commute_are_told_apart(size, turned, seed):
    torch.manual_seed(seed)
    y = torch.arange(120) % 3
    x = (torch.eye(size)[y] + 0.1 * torch.randn(120, size)).exp().diag_embed()
    turn = torch.linalg.qr(torch.randn(size, size)).Q if turned else torch.eye(size)
    x = turn @ x @ turn.T
    assert ari(y, DPMixture("spd_tangent", n_samples=3, random_state=0).fit_predict(x)) == 1
    if size == 3:
        assert ari(y, functional.dp_mixture(x, "spd_tangent", n_samples=3).labels) == 1


def test_empty_columns_hide_no_direction():
    y = torch.arange(150) % 3
    x = torch.nn.functional.pad(torch.eye(3)[y] + 0.1 * torch.randn(150, 3), (0, 7))
    assert ari(y, DPMixture("tangent_gaussian", n_samples=3, random_state=0).fit_predict(x)) == 1


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("size", [3, 5, 6])
def test_padding_changes_no_fit_of_matrices(size, diagonal):
    noise = torch.randn(80, size, size, dtype=torch.float64)
    noise = noise * torch.eye(size) if diagonal else noise
    x = torch.matrix_exp(0.1 * (noise + noise.mT))
    alone, padded = (
        functional.fit_mixture(rows, 2, "spd_tangent", mask=torch.arange(len(rows)) < 80, n_iter=3)
        for rows in (x, x.repeat(2, 1, 1))
    )
    assert float(padded.log_likelihood) == pytest.approx(float(alone.log_likelihood), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sphere", [False, True])
def test_axes_that_few_rows_cannot_vouch_for_cost_little(sphere, seed):
    torch.manual_seed(seed)
    v = 0.2 * torch.randn(530, 36, dtype=torch.float64) / torch.arange(1, 37) ** 0.5
    if sphere:
        x, family = torch.nn.functional.pad(v, (0, 1), value=2), TangentGaussianFamily
    else:
        logs = v.new_zeros(530, 8, 8)
        logs[:, *torch.triu_indices(8, 8)] = v
        x, family = torch.matrix_exp(logs + logs.mT), SPDTangentFamily
    held_out = torch.nn.functional.normalize(x[30:]) if sphere else x[30:]
    for score in (
        lambda rank: FiniteMixture(1, family(rank), random_state=0).fit(x[:30]).score(held_out),
        lambda rank: (
            functional.fit_mixture(x[:30], 1, family(rank)).distribution.log_prob(held_out).mean()
        ),
    ):
        assert score(20) > score(3) - 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dim", [2, 3])
def test_parallel_gaussians_are_found_at_any_slant(dim, seed):
    rng, y = np.random.default_rng(seed), np.arange(3).repeat(200)
    x = np.c_[10 * rng.normal(size=(600, dim - 1)), 2 * y + 0.2 * rng.normal(size=600)]
    x = x @ special_ortho_group.rvs(dim, random_state=seed)
    assert ari(y, FiniteMixture(3, "gaussian", random_state=seed).fit_predict(x)) > 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steps", [(1, 1), (0.5, 1e-9), (2, 1)])
def test_bic_is_not_fooled_by_rounding(steps, seed):
    x = np.random.default_rng(seed).normal(size=(600, 2)) + 7 * np.arange(2).repeat(300)[:, None]
    x = 0.1 + (x / steps).round() * steps
    fits = [FiniteMixture(k, "gaussian", max_iter=40, random_state=0).fit(x) for k in (1, 2, 4, 7)]
    assert np.argmin([fit.bic(x) for fit in fits]) == 1


def test_the_bic_of_rounded_values_is_that_of_their_cells():
    x = (3 * np.random.default_rng(0).normal(size=(500, 1))).round()
    cells = np.log(np.diff(norm.cdf(x + [-0.5, 0.5], x.mean(), x.std()))).sum()
    expected = 2 * np.log(500) - 2 * cells
    assert FiniteMixture(1, "gaussian").fit(x).bic(x) == pytest.approx(expected, abs=0.5)
