"""Each row's nearest centre, and its lead over the next."""

import math

import torch
from torch import Tensor

from ..._core.groups import BFLOAT16_ERROR, rough_cosines, similarities
from ..._core.torch_internals import has_amx
from ...data import Rows

# Reductions along a last axis this short are slow, so scores are then laid out by cluster.
_FEW = 24


def best_two(scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the first best column of scores [n, K], its score, and the next; overwrites them."""
    best, labels = scores.max(1)
    return labels, best, scores.scatter_(1, labels[:, None], -math.inf).amax(1)


def closest_two(
    x: Tensor, centres: Tensor, offset: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return :func:`best_two` of the products with centres, plus an ``offset`` [K]."""
    count = len(centres)
    if x.is_sparse or count > _FEW or len(x) < 2048:
        scores = similarities(x, centres)
        return best_two(scores if offset is None else scores.add_(offset.to(x.dtype)))
    scores = centres.to(x.dtype) @ x.mT
    if offset is not None:
        scores.add_(offset.clamp_min(-1e9).to(x.dtype)[:, None])
    best = scores.amax(0)
    # Arithmetic stands in for argmax and for masks, which aren't vectorised on a CPU.
    index = torch.arange(count, dtype=x.dtype, device=x.device)[:, None]
    key = torch.add(-index, (scores - best).sign_(), alpha=count)
    top = key.amax(0)
    others = key.sub_(top).sign_()
    return top.neg().long(), best, scores.sub_(others.add_(1), alpha=1e9).amax(0)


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
    for part, x in rows.chunks(len(centres)):
        labels[part], best, second = (
            best_two(rough_cosines(x, centres)) if rough else closest_two(x, centres)
        )
        lead[part] = best - second
    return labels, lead


def nearest(rows: Rows, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's nearest centre, and a lower bound on its cosine's lead over the next."""
    if not screens_well(rows, len(centres)):
        return _scan(rows, centres, rough=False)
    labels, lead = _scan(rows, centres, rough=True)
    lead -= 2 * BFLOAT16_ERROR
    close = (lead <= 0).nonzero()[:, 0]
    labels[close], lead[close] = _scan(rows.local(close), centres, rough=False)
    return labels, lead
