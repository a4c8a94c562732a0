"""Random draws from an explicit generator, on the device of their arguments."""

import torch
from torch import Generator, Tensor


def normal_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return standard normal draws with the shape, dtype and device of ``like``."""
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def uniform_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return uniform draws on (0, 1], so that their logarithm is finite."""
    return 1 - torch.rand(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def log_gamma(shape: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Gamma(shape, 1) draws, right for shapes however small.

    >>> log_gamma(torch.full((3,), 1e-4)).isfinite().all()
    tensor(True)
    """
    boosted = torch._standard_gamma(shape + 1, generator=generator)
    return boosted.log() + uniform_like(shape, generator).log() / shape


def log_dirichlet(concentration: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Dirichlet draws along the last axis.

    >>> log_dirichlet(torch.ones(4)).exp().sum().round()
    tensor(1.)
    """
    return log_gamma(concentration, generator).log_softmax(-1)


def symmetric_normal_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return symmetric matrices that are standard normal under the Frobenius inner product."""
    noise = normal_like(like, generator)
    return (noise + noise.mT) / 2


def metropolis(log_ratio: Tensor, generator: Generator | None = None) -> Tensor:
    """Return which proposals are accepted; a NaN ratio is a rejection."""
    return uniform_like(log_ratio, generator).log() <= log_ratio
