"""Torch's mixture, with its peaks, its credible regions, and draws from a generator."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from .._core.draws import drawing_from, golden_steps
from .._core.precision import full_precision
from ._base import ManifoldDistribution
from ._climbing import climb
from ._regions import HasRegions

# Two climbs end on one peak if the components share it alike: if the Bhattacharyya coefficient of
# their responsibilities is above this. A Watson axis, or subspace, is then one peak too.
_SAME_PEAK = 1 - 1e-4
# Climbs start so many widths off their centres, which may lie on saddles.
_NUDGE = 1e-3


def seeded_sample(law: Distribution, shape: Sequence[int], generator: Generator | None) -> Tensor:
    """Return draws from any law, though torch's own take no generator."""
    shape = torch.Size(shape)
    if isinstance(law, HasRegions):
        return law.sample(shape, generator)  # type: ignore[call-arg]
    if generator is None:
        return law.sample(shape)
    with drawing_from(generator):
        return law.sample(shape)


def _detached(value: Any) -> Any:
    """Return a float64 copy of a law, which autograd can use even if inference mode made it."""
    if isinstance(value, Tensor):
        return value.detach().to(torch.float64, copy=True)
    if isinstance(value, dict):
        return {name: _detached(part) for name, part in value.items()}
    if isinstance(value, Distribution):
        value = copy.copy(value)
        vars(value).update(_detached(vars(value)), _validate_args=False)
    return value


def _around_centres(law: Distribution) -> tuple[Callable[[Tensor], Tensor], int]:
    """Return what maps steps [..., n], in widths, to points near each law's centre; and n."""
    if not isinstance(law, ManifoldDistribution):
        return lambda v: law.mode + law.stddev * v.view_as(law.mode), law.event_shape.numel()
    chart = law._chart
    centres = chart.project(law.mode)
    width = (-law._log_height(centres) / chart.size - 1).exp().unsqueeze(-1)
    width = width.clamp_max(1) if chart.wraps else width
    return lambda v: chart.exp(centres, width * v), chart.size


class MixtureLaw(MixtureSameFamily, HasRegions):
    """The ``MixtureSameFamily`` that layers, modules and fits return."""

    @property
    def _n_components(self) -> int:  # type: ignore[override]
        return self.mixture_distribution.param_shape[-1]

    def _chosen(self, points: Tensor, index: Tensor) -> Tensor:
        """Return those of the ``points`` [..., K, *event] at positions [..., M]."""
        axes = len(self.event_shape)
        return points.take_along_dim(index.view(*index.shape, *[1] * axes), -1 - axes)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density of points [..., *event], which are read as the components do."""
        components = self.component_distribution
        if isinstance(components, ManifoldDistribution):
            value = components._points(value)
        return super().log_prob(value)

    @torch.no_grad()
    def sample(
        self, sample_shape: Sequence[int] = (), generator: Generator | None = None
    ) -> Tensor:
        """Return draws of shape ``sample_shape + batch_shape + event_shape``."""
        labels = seeded_sample(self.mixture_distribution, sample_shape, generator)
        draws = seeded_sample(self.component_distribution, sample_shape, generator)
        return self._chosen(draws, labels.unsqueeze(-1)).squeeze(-1 - len(self.event_shape))

    @property
    def mode(self) -> Tensor:
        """The centre at which the mixture is densest, with gradients. See also :meth:`modes`."""
        centres = self.component_distribution.mode
        axis = len(self.batch_shape)
        best = self.log_prob(centres.detach().movedim(axis, 0)).argmax(0)
        return self._chosen(centres, best.unsqueeze(-1)).squeeze(axis)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def modes(self) -> tuple[Tensor, Tensor]:
        """Return the peaks that are reached by climbing from the components' centres, each once.

        A Watson axis or subspace counts as one. The spikes where a wide wrapped normal folds are
        left out. No gradient passes.

        Returns:
            Points [..., K, *event] and masses [..., K], from the heaviest. A mass is the weight of
            the components that lead there. An unused place has mass 0, and repeats a peak.
        """
        components = _detached(self.component_distribution)
        log_weights = _detached(self.mixture_distribution.logits).log_softmax(-1)
        log_height = getattr(components, "_log_height", components.log_prob)
        axis = len(self.batch_shape)

        def log_joint(steps: Tensor) -> Tensor:
            points = stepped(steps).movedim(axis, 0).unsqueeze(axis + 1)
            return (log_height(points) + log_weights).movedim(0, axis)

        with full_precision(log_weights):
            stepped, size = _around_centres(components)
            nudge = _NUDGE * (golden_steps(size + 1, log_weights.device)[1:] - 0.4)
            start = nudge.expand(*components.batch_shape, size)
            steps = climb(lambda steps: log_joint(steps).logsumexp(-1), start)
            roots = log_joint(steps).detach().softmax(-1).sqrt()
            points = stepped(steps).detach()
        # Each climb is credited to the one of the heaviest component that ended with it.
        weights = log_weights.exp().expand(roots.shape[:-1])
        leader = ((roots @ roots.mT > _SAME_PEAK) * (1 + weights.unsqueeze(-2))).argmax(-1)
        masses = torch.zeros_like(weights).scatter_add(-1, leader, weights)
        masses, order = masses.sort(descending=True, stable=True)
        points = self._chosen(points, order.where(masses > 0, order[..., :1]))
        dtype = self.component_distribution.mode.dtype
        if isinstance(components, ManifoldDistribution):
            points = components._chart.rounded(points, dtype).detach()
        return points.to(dtype), masses.to(dtype)


def mixture_of(logits: Tensor, components: Distribution) -> MixtureLaw:
    """Return the mixture of components [..., K] with the weights softmax(``logits``)."""
    return MixtureLaw(Categorical(logits=logits, validate_args=False), components, False)
