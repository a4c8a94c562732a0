"""Wishart draws and densities for precision matrices, each held as a factor B of B·Bᵀ.

The law has ``dof`` degrees of freedom and inverse scale root·rootᵀ, with ``root`` lower
triangular. The inverse of a draw is inverse-Wishart with that matrix as its scale.
"""

import math

import torch
from torch import Generator, Tensor

from .._core.draws import normal_like
from ._draws import log_gamma


def _halves(dof: Tensor, size: int) -> Tensor:
    return (dof.unsqueeze(-1) - torch.arange(size, device=dof.device)) / 2


def sample_wishart(dof: Tensor, root: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Return upper triangular factors [K, p, p], and their log-determinants.

    This is Bartlett's decomposition with its axes reversed. A triangular factor can be inverted
    with no LU decomposition, which on a GPU synchronises with the host.
    """
    halves = _halves(dof, root.shape[-1]).flip(-1)
    log_diagonal = (log_gamma(halves, generator) + math.log(2)) / 2
    bartlett = normal_like(root.expand(len(dof), -1, -1), generator).triu(1)
    bartlett = bartlett + log_diagonal.exp().diag_embed()
    factor = torch.linalg.solve_triangular(root.mT, bartlett, upper=True)
    return factor, (log_diagonal - root.diagonal(dim1=-2, dim2=-1).log()).sum(-1)


def wishart_log_normalizer(dof: Tensor, root: Tensor) -> Tensor:
    """Return the logarithm of the integral of the law's kernel."""
    size = root.shape[-1]
    log_gamma_p = _halves(dof, size).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)
    log_root = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return log_gamma_p - dof * (log_root - size / 2 * math.log(2))


def wishart_log_prob(dof: Tensor, root: Tensor, factor: Tensor, log_det: Tensor) -> Tensor:
    """Return the log-density of factor·factorᵀ; ``log_det`` is that of the factor."""
    kernel = (dof - root.shape[-1] - 1) * log_det - (root.mT @ factor).square().sum((-2, -1)) / 2
    return kernel - wishart_log_normalizer(dof, root)
