"""Gamma and Dirichlet draws in log space, from an explicit generator."""

from torch import Generator, Tensor

from .._core.draws import uniform_like
from .._core.torch_internals import standard_gamma


def log_gamma(shape: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Gamma(shape, 1) draws, right for shapes however small.

    Args:
        shape: [...], positive.
        generator: the source of random numbers.

    >>> import torch
    >>> log_gamma(torch.full((3,), 1e-4)).isfinite().all()
    tensor(True)
    """
    return standard_gamma(shape + 1, generator).log() + uniform_like(shape, generator).log() / shape


def log_dirichlet(concentration: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Dirichlet draws along the last axis.

    Args:
        concentration: [..., K], positive.
        generator: the source of random numbers.

    >>> import torch
    >>> log_dirichlet(torch.ones(4)).exp().sum().round()
    tensor(1.)
    """
    return log_gamma(concentration, generator).log_softmax(-1)
