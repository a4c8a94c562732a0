"""Torch's mixture, with a point prediction."""

from torch import Tensor
from torch.distributions import MixtureSameFamily


class MixtureWithMode(MixtureSameFamily):
    """A ``MixtureSameFamily`` that has a ``mode``."""

    @property
    def mode(self) -> Tensor:
        """The component's mode at which the mixture is densest: its own, unless they overlap."""
        modes = self.component_distribution.mode.movedim(len(self.batch_shape), 0)
        best = self.log_prob(modes.detach()).argmax(0, keepdim=True)
        return modes.take_along_dim(best.view(*best.shape, *[1] * len(self.event_shape)), 0)[0]
