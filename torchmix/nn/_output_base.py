"""What the output layers share: a linear map, a mixture around it, and a start from targets.

All their parameters are Euclidean, so any optimizer trains them. They run in full precision
under autocast, and start from a broad, round distribution that barely depends on the features.
"""

import inspect
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._core.arguments import check_integer
from .._core.migrations import migrate
from .._core.precision import full_precision, promote
from ..distributions import ManifoldDistribution, mixture_of
from ._base import as_float
from ._resettable import Resettable

# A covariance factor starts this short, and learns this much more slowly than a location. Else it
# would stretch towards the targets, and so spare the locations from moving there.
_PACE = 0.05
# Components start at targets that are far apart, but never among this share of the farthest.
_OUTLYING = 0.1
# The first width is the best of these, on so many targets.
_WIDTHS = -2.0, -1.0, 0.0, 1.0, 2.0
_SCORED_TARGETS = 256


def bounded(x: Tensor, limit: float) -> Tensor:
    """Squash smoothly into ±limit, so that no activation can overflow a density."""
    return limit * torch.tanh(x / limit)


def unbounded(x: Tensor, limit: float) -> Tensor:
    """Undo :func:`bounded`, as far as it reaches."""
    return limit * (x / limit).clamp(-0.99, 0.99).atanh()


def _spread_out(points: Tensor, count: int) -> Tensor:
    """Return ``count`` of the centred points [N, F]: the most central, and then ones far apart."""
    chosen = [points[points.norm(dim=1).argmin()]]
    gaps = (points - chosen[0]).norm(dim=1)
    for _ in range(count - 1):
        chosen.append(points[gaps.argsort(descending=True)[int(_OUTLYING * len(points) / count)]])
        gaps = gaps.minimum((points - chosen[-1]).norm(dim=1))
    return torch.stack(chosen)


class Output(Resettable):
    """A linear map to each component's width, ``place`` numbers of location, and ``more`` numbers.

    In a mixture, each also has one for its weight. Locations are relative to ``centre`` [place],
    and they and the widths are in units of ``spread`` []. The further numbers, those of a
    covariance factor, are multiplied by ``pace`` [].
    """

    centre: Tensor
    spread: Tensor
    pace: Tensor

    def __init__(self, in_features: int, n_components: int, place: int, more: int = 0) -> None:
        super().__init__()
        check_integer("in_features", in_features)
        check_integer("n_components", n_components)
        self.in_features = in_features
        self.n_components = n_components
        width = 1 + place + more + (n_components > 1)
        self.linear = nn.Linear(in_features, n_components * width)
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()
        self.register_buffer("centre", torch.zeros(place))
        self.register_buffer("spread", torch.ones(()))
        self.register_buffer("pace", torch.tensor(_PACE))

    def _initial_values(self) -> dict[str, Tensor]:
        return {"centre": torch.zeros(()), "spread": torch.ones(()), "pace": torch.tensor(_PACE)}

    def _bias(self) -> Tensor:
        return self.linear.bias.detach().view(self.n_components, -1)

    def _start_at(self, places: Tensor, more: Tensor | None = None) -> None:
        """Set the components' first locations [K, place], and any further numbers [K, more]."""
        values = places if more is None else torch.cat([places, more.flatten(1)], 1)
        self._bias()[:, 1 : 1 + values.shape[1]] = values

    def reset_parameters(self) -> None:
        """Start again from a broad distribution, as after ``to_empty``."""
        names = inspect.signature(type(self)).parameters
        with torch.device("cpu"):
            fresh = type(self)(**{name: getattr(self, name) for name in names})
        self.linear.out_features = fresh.linear.out_features
        for own, new in zip(self.linear.parameters(), fresh.linear.parameters(), strict=True):
            own.data = new.data.to(own)
        self.centre.data = fresh.centre.to(self.centre)
        self._reset()

    @torch.no_grad()
    def start_from(self, targets: Tensor) -> Self:
        """Start at a sample of the targets and in their units, with the components apart.

        Call it once, before training.

        Args:
            targets: [N, *event], as ``log_prob`` takes them. A few hundred are enough.

        Returns:
            The layer.
        """
        raw = promote(self.linear.bias)[: self.linear.out_features // self.n_components]
        law = self._law(raw[: len(raw) - (self.n_components > 1)])
        points = law._points(as_float(targets, raw.new_empty(0, dtype=torch.float64)))
        if points.ndim != len(law.event_shape) + 1 or len(points) < 2:
            raise ValueError(f"expected at least two targets, in a row, got {list(points.shape)}")
        free = self._free(points)
        if broken := (~free.isfinite().all(1)).nonzero()[:5, 0].tolist():
            raise ValueError(f"the targets {broken} are not finite, or lie off the manifold")
        centre = free.mean(0)
        spread = (free - centre).square().sum(1).mean().sqrt()
        spread = spread.where(spread > 1e-12 * centre.norm(), 1)
        spread = spread.clamp_max(1) if law._chart.wraps else spread
        places = _spread_out((free - centre) / spread, self.n_components)
        # A mean is a better start than one target, but not where it may stand for no point.
        self._start_at(places * (self.n_components > 1 or law._chart.wraps))
        self.centre.copy_(centre)
        self.spread.copy_(spread)
        blank = raw.new_zeros(self.in_features)

        def fit_of(width: float) -> float:
            self._bias()[:, 0] = width
            return float(self(blank).log_prob(points[:_SCORED_TARGETS]).mean())

        self._bias()[:, 0] = max(_WIDTHS, key=fit_of)
        return self

    def forward(self, features: Tensor) -> Distribution:
        """Return a distribution whose batch shape is that of ``features`` [..., in_features]."""
        with full_precision(features):
            weight = promote(self.linear.weight)
            raw = nn.functional.linear(features.to(weight.dtype), weight, promote(self.linear.bias))
            if self.n_components == 1:
                return self._law(raw)
            raw = raw.unflatten(-1, (self.n_components, -1))
            return mixture_of(raw[..., -1], self._law(raw[..., :-1]))

    def _law(self, raw: Tensor) -> ManifoldDistribution:
        stop = 1 + len(self.centre)
        place = promote(self.centre).addcmul(promote(self.spread), raw[..., 1:stop])
        return self._distribution(
            raw[..., 0], place, self.pace * raw[..., stop:], promote(self.spread)
        )

    def _distribution(
        self, width: Tensor, place: Tensor, more: Tensor, spread: Tensor
    ) -> ManifoldDistribution:
        raise NotImplementedError

    def _free(self, points: Tensor) -> Tensor:
        """Return the numbers of location [N, place] that stand for float64 points."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        stored = {"layer": self, "state": state, "prefix": prefix}
        migrate("an output layer's state dict", 1, stored)
        super()._load_from_state_dict(state, prefix, *rest)
