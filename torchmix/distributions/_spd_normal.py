"""The Riemannian Gaussian on SPD matrices."""

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .._core.arguments import check_square
from .._core.draws import symmetric_normal_like
from .._core.linalg import compose, eigh, frame, symmetrize
from ..manifolds import POSITIVE_DEFINITE
from ..special import spd_log_eigenvalues, spd_log_normalizer, spd_mean_squared_distance
from ._base import ManifoldDistribution, positive_definite


class SPDNormal(ManifoldDistribution):
    """The distribution on SPD matrices with density ∝ exp(−dist(loc, x)²/(2·scale²)).

    The distance is affine-invariant. There is no ``rsample``: eigenvalues are drawn by Metropolis
    steps, whose gradient in ``scale`` is biased.

    Args:
        loc: [..., n, n], symmetric and positive definite.
        scale: σ > 0, [...].
        validate_args: whether to check parameters and values, as in torch.distributions.

    >>> SPDNormal(torch.eye(2), 0.5).log_prob(torch.eye(2))
    tensor(-0.7192)
    """

    arg_constraints = {"loc": positive_definite, "scale": constraints.positive}
    support = positive_definite
    has_rsample = False
    loc: Tensor
    scale: Tensor

    def __init__(
        self, loc: Tensor, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_square("loc", loc)
        super().__init__(loc.shape[-2:], validate_args, loc=loc, scale=scale)

    @property
    def mode(self) -> Tensor:
        """The mode, which is also the Fréchet mean."""
        return self.loc

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density [...] at each ``value`` [..., n, n]."""
        x, loc, scale = self._operands(value)
        log_normalizer = spd_log_normalizer(x.shape[-1], scale)
        return self._per_batch(-POSITIVE_DEFINITE.dist2(loc, x) / (2 * scale**2) - log_normalizer)

    def entropy(self) -> Tensor:
        size = self.event_shape[0]
        scale = self._given["scale"].double()
        energy = spd_mean_squared_distance(size, scale) / (2 * scale**2)
        value = spd_log_normalizer(size, scale) + energy
        return self._per_batch(value.to(self.loc.dtype))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        loc, scale = self._given.values()
        scale = scale.reshape(1) if scale.numel() == 1 else self.scale.reshape(-1)
        count = shape[:-2].numel() // max(len(scale), 1)
        logs = spd_log_eigenvalues(shape[-1], scale, count, generator).reshape(shape[:-1])
        # These eigenvectors are uniform but for their signs, which cancel. A GPU would find the
        # factors of QR one matrix at a time.
        rotation = eigh(symmetric_normal_like(logs.unsqueeze(-1).expand(shape), generator))[1]
        return symmetrize(compose(logs.exp(), frame(loc)[0] @ rotation)).to(loc.dtype)
