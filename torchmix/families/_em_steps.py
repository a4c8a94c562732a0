"""Differentiable EM for a batch of problems, by the M-steps that the estimators take."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core.limits import check_memory
from .._core.mapping import for_each
from .._core.vectors import dot
from ..data import Batch, Rows
from ..distributions import VonMisesFisher
from ..special import vmf_concentration, vmf_log_peak
from ._base import ClusterModel
from ._family import Family
from ._maximiser import RIDGE, Components, Maximiser


def _encoded(model: ClusterModel, x: Tensor) -> Tensor:
    return model.encode(Rows.of(x)).read(slice(None))


class ModelMaximiser(Maximiser):
    """Maps a family's own ``estimate`` over the problems. ``law`` takes its ``law_arguments``.

    Components are those arguments, the parameters, and each problem's model.
    """

    def __init__(self, family: Family, law: Callable[..., Distribution]) -> None:
        self.family = family
        self.law = law

    def _bind(self, x: Tensor, weight: Tensor) -> ClusterModel:
        return self.family.bind(Rows.of(x, weight.double()))

    def _components(self, model: ClusterModel, params: Batch, x: Tensor) -> Components:
        """Return one problem's components."""
        arguments = model.law_arguments(params)
        # The laws of matrices compute in float64 anyway, and need its digits.
        arguments = arguments if x.ndim > 2 else tuple(v.to(x.dtype) for v in arguments)
        return arguments, params, model

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        def one(x: Tensor, weight: Tensor) -> Tensor:
            model = self._bind(x, weight)
            return model.features(_encoded(model, x))

        return for_each(one, x, weight)

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        def one(x: Tensor, weight: Tensor, first: Tensor) -> Components:
            model = self._bind(x, weight)
            count = len(centres) * len(first)
            what = f"{count:,} components over {len(x):,} rows each"
            needed = 8.0 * count * (6 * (model.n_parameters or 0) + 2 * len(x) * model.width)
            check_memory(needed, x.device, what, "use fewer problems at once, or a lower rank")
            params = model.start_among(_encoded(model, first), _encoded(model, x), weight)
            return self._components(model, params, x)

        return for_each(one, x, weight, centres)

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        def one(x: Tensor, shares: Tensor, last: Components) -> Components:
            _, params, model = last
            stats = model.dense_statistics(_encoded(model, x), shares, params)
            # An empty component stays where it is.
            params = model.estimate(stats, params, RIDGE).where(stats.weight > 1e-10, params)
            return self._components(model, params, x)

        return for_each(one, x, shares, last)

    def arguments(self, components: Components) -> tuple[Tensor, ...]:
        return components[0]

    def distribution(self, components: Components) -> Distribution:
        return self.law(*components, validate_args=False)


@dataclass(frozen=True)
class VMFMaximiser(Maximiser):
    """The vMF step in the rows' own dtype and with no ``vmap``, so that it compiles in one graph.

    Components are means, concentrations, and the 1 − cosine of a typical row.
    """

    concentration: float | None

    def _at(self, loc: Tensor, distance: Tensor, typical: Tensor) -> Components:
        if self.concentration is not None:
            return loc, torch.full_like(distance, self.concentration), typical
        resolved = max(4 * torch.finfo(loc.dtype).eps, 1e-10)
        resultant = 1 - distance.double().clamp(resolved, 1 - 1e-6)
        return loc, vmf_concentration(loc.shape[-1], resultant, 1e30, 4).to(loc.dtype), typical

    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        distance = ((1 - (centres @ x.mT).amax(1)) * weight).sum(1) / weight.sum(1)
        typical = distance[:, None].expand(centres.shape[:2])
        return self._at(centres, typical, typical)

    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        total = shares @ x
        size = shares.sum(2)
        loc, _, typical = last
        # A little of its last mean keeps an empty component in place, and moves no fixed point.
        loc = torch.nn.functional.normalize(total.add(loc, alpha=RIDGE), dim=2)
        distance = (size - dot(total, loc)[..., 0] + RIDGE * typical) / (size + RIDGE)
        return self._at(loc, distance, typical)

    def distribution(self, components: Components) -> Distribution:
        return VonMisesFisher(components[0], components[1], validate_args=False)

    def log_prob(self, x: Tensor, components: Components) -> Tensor:
        loc = components[0]
        kappa = components[1][..., None]
        return vmf_log_peak(x.shape[2], kappa).to(x.dtype) + kappa * (loc @ x.mT - 1)
