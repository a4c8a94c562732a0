"""The likelihood of measurements that were rounded, under Gaussian clusters.

A cluster can shrink onto one rounded value, where its density has no bound. The chance of the
value's whole cell does have one, and is what a comparison of models needs.
"""

import math

import torch
from torch import Tensor

from ..data import Rows
from ._gaussian import GaussianModel
from ._gaussian_priors import GaussianParams

_SAMPLE = 4096  # A budget for speed.


def _steps(rows: Rows) -> Tensor:
    """Return the step that each column's values repeat on, or 0 if they lie on no lattice."""
    x = rows.read(rows._spread_out(_SAMPLE, len(rows))).double()
    gaps = torch.nn.functional.pad(x.sort(0).values.diff(dim=0), (0, 0, 0, 1))
    apart = gaps > 1e-5
    step = gaps.where(apart, math.inf).amin(0)
    whole = ((gaps / step - (gaps / step).round()).abs() < 0.05).all(0)
    return step.where(whole & apart.any(0) & (apart.sum(0) < len(x) - 1), 0)


def over_cells(
    model: GaussianModel, params: GaussianParams, log_weights: Tensor, rows: Rows
) -> tuple[GaussianParams, Tensor]:
    """Return a mixture whose density at each row is about this one's mean over the row's cell."""
    step = _steps(rows)
    if not step.any():
        return params, log_weights
    root = torch.linalg.inv(params.whitener)
    # Under this blur, a cluster of no width has the density of one whole cell.
    blur = (step.square() / (2 * math.pi)).diag()
    blurred = model.from_covariance(params.loc, root.mT @ root + blur)
    # A narrow Gaussian sums to more than 1 over a lattice, by at most this (Poisson's formula).
    excess = 2 * (-2 * math.pi**2 / (blurred.whitener.square().sum(2) * step.square())).exp()
    return blurred, log_weights - excess.log1p().sum(1)
