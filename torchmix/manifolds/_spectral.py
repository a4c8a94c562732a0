"""The exponential, logarithm and powers of symmetric matrices."""

import torch
from torch import Tensor

from .._core.spectral import spectral


def expm(x: Tensor) -> Tensor:
    """Return the exponential of symmetric matrices.

    Args:
        x: [..., n, n].

    >>> expm(torch.zeros(1, 1))
    tensor([[1.]])
    """
    return spectral(x, torch.exp)


def logm(x: Tensor) -> Tensor:
    """Return the logarithm of SPD matrices.

    Args:
        x: [..., n, n].

    >>> logm(torch.ones(1, 1))
    tensor([[0.]])
    """
    return spectral(x, torch.log, floor=0.0)


def powm(x: Tensor, exponent: float) -> Tensor:
    """Return a real power of SPD matrices.

    Args:
        x: [..., n, n].
        exponent: any real number.

    >>> powm(torch.tensor([[4.0]]), -0.5)
    tensor([[0.5000]])
    """
    return spectral(x, lambda values: values**exponent, floor=0.0)
