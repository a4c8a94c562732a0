"""Each row's nearest centre, and its lead over the next."""

import torch
from torch import Tensor

from ..._core.groups import BFLOAT16_ERROR, rough_cosines
from ..._core.indices import flatnonzero
from ..._core.labelling import best_two, best_two_linear, scores_width
from ..._core.torch_internals import has_amx
from ...data import Rows


def screens_well(rows: Rows, count: int) -> bool:
    """Tell whether a bfloat16 product is enough faster than a float32 one to screen rows with."""
    if rows.like.is_sparse or rows.like.dtype != torch.float32 or rows.device.type != "cpu":
        return False
    large = count >= 64 and rows.shape[0] >= 128 and len(rows) >= 8192
    return large and has_amx()


def _scan(rows: Rows, centres: Tensor, rough: bool) -> tuple[Tensor, Tensor]:
    labels = rows.zeros(len(rows), dtype=torch.long)
    lead = rows.zeros(len(rows), dtype=rows.like.dtype)
    centres = centres.to(rows.like.dtype)
    for part, x in rows.chunks(scores_width(rows.like, len(centres))):
        found = best_two(rough_cosines(x, centres)) if rough else best_two_linear(x, centres)
        labels[part], best, second = found
        lead[part] = best - second
    return labels, lead


def nearest(rows: Rows, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's nearest centre, and a lower bound on its cosine's lead over the next."""
    if not screens_well(rows, len(centres)):
        return _scan(rows, centres, rough=False)
    labels, lead = _scan(rows, centres, rough=True)
    lead -= 2 * BFLOAT16_ERROR
    close = flatnonzero(lead <= 0)
    labels[close], lead[close] = _scan(rows.local(close), centres, rough=False)
    return labels, lead
