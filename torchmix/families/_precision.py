"""The prior of a cluster's scalar precision, shared by the families that have one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from .._core.draws import uniform_like
from .._core.torch_internals import standard_gamma
from .._storage.registry import storable
from ..special import NEAR, ScalarProposal

_GRID = 21


@storable("Precision")
@dataclass(frozen=True)
class Precision:
    """A known precision, or one that is Gamma(shape) with mean ``typical``.

    Families set ``shape`` to what one row tells about the precision, so the prior is as weak in
    any dimension, and as firm against a cluster of duplicates. Its rate is learned, under an
    exponential hyperprior that is nearly flat for precisions above ``broadest``.
    """

    shape: float
    typical: Tensor
    broadest: Tensor
    limit: float
    known: bool = False

    def log_density(self) -> Callable[[Tensor, Tensor], Tensor]:
        """Return the density of the log precision, as a function of that and of the precision."""
        rate = self.shape / self.typical
        constant = self.shape * rate.log() - math.lgamma(self.shape)
        return lambda log, value: constant.add(log, alpha=self.shape).addcmul(rate, value, value=-1)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """Return precisions drawn from the prior."""
        typical = self.typical.expand(count)
        if self.known:
            return typical
        shape = torch.full_like(typical, self.shape)
        return standard_gamma(shape, generator) * (self.typical / self.shape)

    def grid_through(
        self, values: Tensor, information: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Return evenly spaced log precisions [K, m], as precisions, and their log prior odds.

        ``values`` [K] lie at a uniform place in them, so a draw among them by the posterior is an
        exact Gibbs step. The spacing is about the posterior's width, from its Fisher
        ``information`` [K], and at times far more, so that a chain can travel.
        """
        luck, place = uniform_like(values.expand(2, -1), generator)
        spacing = (0.7 * information.rsqrt() / luck).clamp_max(2)
        size = 1 if self.known else _GRID
        steps = torch.arange(1, size + 1, device=values.device) - (size * place[:, None]).ceil()
        offsets = spacing[:, None] * steps
        grid = values[:, None] * offsets.exp()
        return grid, self.shape * offsets.addcdiv(grid, self.typical.clamp_min(1e-300), value=-1)

    def updated(self, values: Tensor, sizes: Tensor, generator: Generator) -> "Precision":
        """Return the prior with its rate drawn given the precisions of the clusters with rows."""
        if self.known:
            return self
        used = sizes > 0
        shape = 1 + self.shape * used.sum().double()
        values = values.where(used, 0)
        rate = standard_gamma(shape, generator) / (self.broadest / self.shape + values.sum())
        return replace(self, typical=(self.shape / rate).clamp_max(self.limit))


class PrecisionPosterior:
    """A proposal for K precisions; ``log_marginal`` maps candidates [K, m] to log-likelihoods.

    ``near`` promises that the ``guess`` is within a factor of ten or so.
    """

    def __init__(
        self,
        prior: Precision,
        log_marginal: Callable[[Tensor], Tensor],
        guess: Tensor,
        near: bool = False,
    ) -> None:
        self.prior = prior
        self.log_marginal = log_marginal
        self.count = len(guess)
        if not prior.known:
            centre = guess.clamp(1e-30, 1e30).log()
            self.log_prior = prior.log_density()
            reach = NEAR if near else 10.0
            self.fit = ScalarProposal(lambda t: self._log_joint(t, t.exp()), centre, reach)

    def _log_joint(self, log: Tensor, value: Tensor) -> Tensor:
        return self.log_prior(log, value) + self.log_marginal(value)

    def sample(self, generator: Generator) -> Tensor:
        if self.prior.known:
            return self.prior.typical.expand(self.count)
        draw = self.fit.sample(generator)
        # The rare draw from far out in a tail has no posterior mass, and would overflow.
        return torch.where((draw - self.fit.mode).abs() < 60, draw, math.nan).exp()

    def log_ratio(self, value: Tensor) -> Tensor:
        if self.prior.known:
            return torch.zeros_like(value)
        log = value.log()
        return self.log_prior(log, value) - self.fit.log_prob(log)

    def log_evidence(self) -> Tensor:
        if self.prior.known:
            return self.log_marginal(self.prior.typical.expand(self.count, 1))[:, 0]
        return self.fit.log_integral
