"""Round Gaussian components, which describe clusters in flat space as vMFs do on the sphere."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import nn
from ..._core.groups import widen
from ..._core.indices import flatnonzero
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFParams

_FRAME_ROWS = 4096  # A budget for speed.
# Fill values such as 1e20 are drawn in to so many scales, so that their squares don't overflow.
_FARTHEST = 1e10


@storable("FlatModel")
@dataclass(frozen=True)
class FlatModel:
    """Rows are measured from ``centre`` [D] in units of ``scale``, so that they keep their digits.

    ``floor`` is the least half squared distance that scores can tell from zero. A component of
    precision κ scores ``log_normalizer`` + κ·(1 − ‖x − loc‖²/2), just as a vMF does on unit rows.
    """

    centre: Tensor
    scale: float
    floor: float

    @classmethod
    def of(cls, rows: Rows, centre: Tensor | None = None) -> "FlatModel":
        """Return the frame of some of the rows, which a few far ones don't move."""
        used = flatnonzero(rows.weights() > 0)
        count = sum(rows.team.gather(len(used)))
        x = rows.team.cat(rows.read(used[:: math.ceil(count / _FRAME_ROWS)]))
        centre = x.sort(0).values[len(x) // 2].double() if centre is None else centre
        radius = torch.linalg.vector_norm(x - centre, dim=1)
        scale = float(radius.where(radius > 0, math.nan).nanmedian().nan_to_num(nan=1.0))
        return cls(centre, scale, max(2 * torch.finfo(widen(x).dtype).eps, 1e-12))

    def encode(self, rows: Rows) -> Rows:
        return rows.map(
            lambda x: ((x - self.centre) / self.scale).clamp(-_FARTHEST, _FARTHEST).to(x.dtype)
        )

    def decode(self, x: Tensor) -> Tensor:
        return x.double() * self.scale + self.centre

    def params(self, loc: Tensor, precision: Tensor) -> VMFParams:
        """Return components whose densities are those of the rows in their own units."""
        log_peak = len(self.centre) * ((precision / (2 * math.pi)).log() / 2 - math.log(self.scale))
        return VMFParams(loc=loc, concentration=precision, log_normalizer=log_peak - precision)

    def module(self, params: VMFParams) -> nn.DistributionModule:
        return nn.IsotropicGaussian(
            self.decode(params.loc), self.scale / params.concentration.sqrt()
        )
