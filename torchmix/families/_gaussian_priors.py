"""The hierarchical priors of Lee and Kim (2023), and the Gibbs steps of their hyperparameters.

Rows are standardised, so their mean is 0; ``spread`` is their covariance. A cluster's precision
S is Wishart with ``dof`` degrees of freedom and inverse scale ``scatter``. Its mean is normal
about ``centre``, with precision ρ·S or, under the conditional prior, a matrix R.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from .._core.draws import metropolis, normal_like
from .._core.linalg import cholesky, invert_spd, log_diagonal
from .._storage.registry import storable
from ..data import Batch
from ..special import ScalarProposal, log_gamma, sample_wishart

# Huang and Wand's (2013) settings: half-t standard deviations and uniform correlations.
_NU = 2.0
_HALF_T_SCALE = 1e5
# Sums of squares gain this share on their diagonal, which keeps them positive definite when one
# far row makes up nearly all of them.
ROUNDING = 1e-12


class GaussianParams(Batch):
    loc: Tensor  # [K, D], in standardised units
    whitener: Tensor  # [K, D, D]; the precision is whitener·whitenerᵀ
    log_det: Tensor  # [K], of the whitener


def gaussian_from_natural(precision: Tensor, pull: Tensor, generator: Generator) -> Tensor:
    """Draw from N(precision⁻¹·pull, precision⁻¹)."""
    root = cholesky(precision)
    whitened = torch.linalg.solve_triangular(root, pull.unsqueeze(-1), upper=False)
    noisy = whitened + normal_like(whitened, generator)
    return torch.linalg.solve_triangular(root.mT, noisy, upper=True).squeeze(-1)


def _wishart(dof: Tensor, scatter: Tensor, generator: Generator) -> Tensor:
    factor = sample_wishart(dof[None], cholesky(scatter), generator)[0][0]
    return factor @ factor.mT


@storable("GaussianPrior")
@dataclass(frozen=True)
class GaussianPrior:
    """The hyperparameters; ``rho`` is a number, or the matrix R."""

    half_t: bool
    spread: Tensor
    centre: Tensor
    rho: Tensor
    dof: Tensor
    scatter: Tensor

    @classmethod
    def weak(cls, name: str, spread: Tensor, reach: Tensor) -> Self:
        """Return starting values, which say little; ``reach`` is the spread with any far rows."""
        if name == "conditional":
            rho = invert_spd(reach.diagonal().diag() if reach is not spread else spread)
        else:
            rho = spread.new_full((), 0.1)
        scatter = spread.diagonal().diag() if name == "half_t" else spread
        dof = spread.new_full((), _NU + len(spread) - 1)
        return cls(name == "half_t", spread, spread.new_zeros(len(spread)), rho, dof, scatter / 4)

    @property
    def conjugate(self) -> bool:
        return self.rho.ndim == 0

    def mean_precision(self, precision: Tensor) -> Tensor:
        """Return the prior precision of the mean of each cluster, given its own."""
        return self.rho * precision if self.conjugate else self.rho.expand_as(precision)

    def updated(self, params: GaussianParams, used: Tensor, generator: Generator) -> Self:
        """Return every hyperparameter drawn from its posterior given the ``used`` clusters."""
        count = used.sum().double()
        size = params.loc.shape[1]
        params = params.where(used, params.map(lambda field: field.new_zeros(())))
        precision = params.whitener @ params.whitener.mT
        inverse_spread = invert_spd(self.spread)
        tie = self.mean_precision(precision) * used[:, None, None]
        pull = (tie @ params.loc[:, :, None]).sum(0)[:, 0]
        centre = gaussian_from_natural(tie.sum(0) + inverse_spread, pull, generator)

        offset = (params.loc - centre) * used[:, None]
        if self.conjugate:
            rate = (1 + (offset[:, None] @ params.whitener).square().sum()) / 2
            rho = log_gamma(size / 2 * count + 0.25, generator).exp() / rate
        else:
            between = offset.mT @ offset
            between = between + ROUNDING * between.diagonal().diag()
            rho = _wishart(
                count + size,
                between + size * self.spread,
                generator,
            )

        total = precision.sum(0)
        dof = self.dof
        if self.half_t:
            shape = ((1 + count * dof) / 2).expand(size)
            rate_of_inverse = _NU * total.diagonal() + _HALF_T_SCALE**-2
            inverse_a = log_gamma(shape, generator).exp() / rate_of_inverse
            scatter = 2 * _NU * inverse_a.diag()
        else:
            w = _wishart(count * dof + size, dof * total + size * inverse_spread, generator)
            dof = _update_dof(dof, w, total, params.log_det, count, generator)
            scatter = dof * w
        return replace(self, centre=centre, rho=rho, dof=dof, scatter=scatter)


def _update_dof(
    dof: Tensor, w: Tensor, total: Tensor, log_det: Tensor, count: Tensor, generator: Generator
) -> Tensor:
    """Move β, where 1/(β − p + 1) ~ Gamma(1/2, scale 2/p), by Metropolis-Hastings on its log."""
    size = len(w)
    slope = count * log_diagonal(cholesky(w)) + log_det.sum() - (w * total).sum() / 2
    order = torch.arange(size, device=w.device)

    def log_density(t: Tensor) -> Tensor:
        beta = t.exp() + size - 1
        log_gamma_p = ((beta.unsqueeze(-1) - order) / 2).lgamma().sum(-1)
        likelihood = count * (size * beta / 2 * (beta / 2).log() - log_gamma_p) + beta * slope
        return likelihood - t / 2 - size / 2 * (-t).exp()

    proposal = ScalarProposal(log_density, w.new_full((1,), math.log(size)), 10.0)
    old = (dof - size + 1).log()[None]
    new = proposal.sample(generator)
    ratio = log_density(new) - proposal.log_prob(new) - log_density(old) + proposal.log_prob(old)
    # Beyond e^20 the terms above cancel to noise; the prior is cut there.
    return torch.where(metropolis(ratio, generator) & (new < 20), new, old)[0].exp() + size - 1
