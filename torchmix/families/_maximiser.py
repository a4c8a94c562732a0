"""What differentiable EM needs of a family."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

Components = tuple[Any, ...]
# Maximum likelihood is unbounded. This much of a typical row keeps every component finite.
RIDGE = 1e-2


class Maximiser(ABC):
    """Smooth steps of EM for B problems at once, as ``functional.fit_mixture`` takes them.

    Rows ``x`` are [B, N, ...], with a ``weight`` [B, N] that is 0 on padding. Components are a
    tuple, by default of tensors [B, K, ...].
    """

    @abstractmethod
    def start(self, x: Tensor, weight: Tensor, centres: Tensor) -> Components:
        """Return components at ``centres`` [B, K, ...], as wide as the rows lie from those.

        Args:
            x: rows [B, N, ...].
            weight: [B, N], 0 on padding.
            centres: [B, K, ...], like rows.
        """

    @abstractmethod
    def step(self, x: Tensor, shares: Tensor, last: Components) -> Components:
        """Return better components, for rows that are shared among them as in [B, K, N].

        Args:
            x: rows [B, N, ...].
            shares: [B, K, N].
            last: the present components.
        """

    @abstractmethod
    def distribution(self, components: Components) -> Distribution:
        """Return the law of the components' :meth:`arguments`, whatever their batch shape.

        Args:
            components: tensors [..., K, ...].
        """

    def arguments(self, components: Components) -> tuple[Tensor, ...]:
        """Return the tensors [B, K, ...] of ``components`` that :meth:`distribution` needs."""
        return components

    def features(self, x: Tensor, weight: Tensor) -> Tensor:
        """Return vectors [B, N, F] whose distances guide seeding.

        Args:
            x: rows [B, N, ...].
            weight: [B, N], 0 on padding.
        """
        return x

    def log_prob(self, x: Tensor, components: Components) -> Tensor:
        """Return the log-density [B, K, N] of every row under every component.

        Args:
            x: rows [B, N, ...].
            components: those of :meth:`start` or :meth:`step`.
        """
        law = self.distribution(self.arguments(components))
        return law.log_prob(x.movedim(1, 0).unsqueeze(2)).movedim(0, 2)
