"""A trainable finite mixture."""

from collections.abc import Sequence
from typing import overload

import torch
from torch import Generator, Tensor, nn

from .._core.devices import chunk_length
from .._core.torch_internals import is_traced
from .._core.vectors import log_total
from ..distributions import MixtureLaw, mixture_of
from ._base import DistributionModule, as_float
from ._resettable import Resettable


class Mixture(Resettable):
    """A mixture of the K members of ``components``, with weights softmax(``logits``).

    Args:
        components: a module of batch shape [..., K]. Leading axes make a batch of mixtures,
            against which points broadcast, as in torch.distributions.
        logits: [..., K]; by default the weights are equal.

    >>> from torchmix.nn import VonMisesFisher
    >>> mixture = Mixture(VonMisesFisher(torch.eye(2), 1.0))
    >>> mixture.responsibilities(torch.tensor([[1.0, 0.0]])).detach()
    tensor([[0.7311, 0.2689]])
    """

    def __init__(self, components: DistributionModule, logits: Tensor | None = None) -> None:
        super().__init__()
        if not isinstance(components, DistributionModule):
            raise TypeError(
                f"components must be a torchmix.nn module, got {type(components).__name__}"
            )
        shape = components.batch_shape
        if len(shape) == 0:
            raise ValueError(f"components must have batch shape [..., K], got {list(shape)}")
        like = next(components.parameters())
        logits = like.new_zeros(shape) if logits is None else as_float(logits, like)
        if logits.shape != shape:
            raise ValueError(f"expected logits of shape {list(shape)}, got {list(logits.shape)}")
        self.components = components
        self.logits = nn.Parameter(logits.clone())

    def _initial_values(self) -> dict[str, Tensor]:
        return {"logits": torch.zeros(())}

    @property
    def weights(self) -> Tensor:
        """The mixing weights [..., K]."""
        return self.logits.softmax(-1)

    @overload
    def forward(self) -> MixtureLaw: ...
    @overload
    def forward(self, x: Tensor) -> Tensor: ...

    def forward(self, x: Tensor | None = None) -> MixtureLaw | Tensor:
        """Return the distribution or, as an exporter needs, :meth:`log_joint` of points ``x``."""
        if x is not None:
            return self.log_joint(x)
        return mixture_of(self.logits, self.components())

    def log_joint(self, x: Tensor) -> Tensor:
        """Return log(weight·density) of ``x`` [..., *event] under each component, [..., K]."""
        event = self.components.event_shape
        x = self.components._points(x)
        if x.shape[-len(event) :] != event:
            raise ValueError(f"expected points of shape [..., *{list(event)}], got {list(x.shape)}")
        return self.components.log_prob(x.unsqueeze(-1 - len(event))) + self.logits.log_softmax(-1)

    def _chunks(self, x: Tensor) -> Sequence[Tensor]:
        event = self.components.event_shape
        x = self.components._points(x)
        if x.ndim != len(event) + 1 or self.logits.ndim > 1 or is_traced():
            return [x]
        width = len(self.logits) * self.components._width
        return x.split(chunk_length(x.device, max(width, event.numel()) // 2))

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log-density of points ``x`` [..., *event], as [...]."""
        parts = [log_total(self.log_joint(chunk)) for chunk in self._chunks(x)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def responsibilities(self, x: Tensor) -> Tensor:
        """Return the probability of each component given each point of ``x``, as [..., K]."""
        parts = [self.log_joint(chunk).softmax(-1) for chunk in self._chunks(x)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    @torch.no_grad()
    def sample(self, shape: Sequence[int] = (), generator: Generator | None = None) -> Tensor:
        """Return draws of shape ``shape + the leading batch shape + event_shape``.

        Args:
            shape: the leading axes of the result.
            generator: the source of random numbers.
        """
        count = torch.Size(shape).numel()
        event = self.components.event_shape
        weights = self.weights.view(-1, self.logits.shape[-1])
        shape = (*shape, *self.logits.shape[:-1])
        if count == 0:
            return self.logits.new_empty(*shape, *event)
        labels = torch.multinomial(weights, count, replacement=True, generator=generator).mT
        first = weights.shape[1] * torch.arange(len(weights), device=labels.device)
        labels = (labels + first).flatten()
        # Give each draw its own copy of its component, so that nothing is drawn and discarded.
        size = sum(p.numel() for p in self.components.parameters()) // weights.numel()
        draws = []
        for part in labels.split(chunk_length(labels.device, size // 16)):
            draws.append(self.components._select(part).sample((), generator))
        return torch.cat(draws).reshape(*shape, *event)
