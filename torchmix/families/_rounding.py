"""The likelihood of measurements that were rounded, under Gaussian clusters.

A cluster can shrink onto one rounded value, where its density has no bound. The chance of the
value's whole cell does have one, and is what a comparison of models needs.
"""

import math

import torch
from torch import Tensor

from ..data import Rows, lattice_steps
from ._gaussian import GaussianModel
from ._gaussian_priors import GaussianParams

_SAMPLE = 4096  # A budget for speed.


def over_cells(
    model: GaussianModel, params: GaussianParams, log_weights: Tensor, rows: Rows
) -> tuple[GaussianParams, Tensor]:
    """Return a mixture whose density at each row is about this one's mean over the row's cell."""
    step = lattice_steps(rows.read(rows._spread_out(_SAMPLE, len(rows))).double(), 1e-5)[0]
    if not step.any():
        return params, log_weights
    root = torch.linalg.inv(params.whitener)
    # Under this blur, a cluster of no width has the density of one whole cell.
    blurred = model.from_covariance(
        params.loc, root.mT @ root + (step.square() / (2 * math.pi)).diag()
    )
    # A narrow Gaussian sums to more than 1 over a lattice, by at most this (Poisson's formula).
    excess = 2 * (-2 * math.pi**2 / (blurred.whitener.square().sum(2) * step.square())).exp()
    return blurred, log_weights - excess.log1p().sum(1)
