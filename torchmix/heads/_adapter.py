"""A small encoder for embeddings that are already good."""

import torch
from torch import Tensor, nn

from .._core.arguments import check_integer
from .._storage.registry import storable
from ..nn import Resettable

# At the usual learning rates, the whole of a step would overshoot what frozen embeddings can gain.
_GAIN = 0.2


@storable("Adapter")
class Adapter(Resettable):
    """A linear map of frozen embeddings that starts as the identity: x + 0.2·weight·x.

    Give it to ``DeepClustering`` as the encoder.

    Args:
        dim: the length of a row.

    Attributes:
        weight: [dim, dim], which starts at 0, so weight decay leads back to the identity.

    >>> Adapter(2)(torch.tensor([[3.0, 4.0]])).detach()
    tensor([[3., 4.]])
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        check_integer("dim", dim)
        self.dim = dim
        self.weight = nn.Parameter(torch.zeros(dim, dim))

    def _initial_values(self) -> dict[str, Tensor]:
        return {"weight": torch.zeros(())}

    def forward(self, x: Tensor) -> Tensor:
        """Return the map of rows ``x`` [..., dim]."""
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"expected rows of dimension {self.dim}, got shape {list(x.shape)}")
        return x.add(nn.functional.linear(x.to(self.weight.dtype), self.weight), alpha=_GAIN)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"
