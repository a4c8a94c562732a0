"""Gamma and Dirichlet draws in log space, from an explicit generator."""

import torch
from torch import Generator, Tensor

from .._core.draws import uniform_like


def gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """Return Gamma(shape, 1) draws, which underflow for shapes far below 1/2."""
    return torch._standard_gamma(shape, generator=generator)


def log_gamma(shape: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Gamma(shape, 1) draws, right for shapes however small.

    >>> log_gamma(torch.full((3,), 1e-4)).isfinite().all()
    tensor(True)
    """
    return gamma(shape + 1, generator).log() + uniform_like(shape, generator).log() / shape


def log_dirichlet(concentration: Tensor, generator: Generator | None = None) -> Tensor:
    """Return the logarithm of Dirichlet draws along the last axis.

    >>> log_dirichlet(torch.ones(4)).exp().sum().round()
    tensor(1.)
    """
    return log_gamma(concentration, generator).log_softmax(-1)
