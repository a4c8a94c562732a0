"""One Triton kernel that scores rows against tiles of clusters, and keeps only a running label.

A draw is a weighted reservoir of one. Each tile takes over with its share of the mass seen so far,
and the same uniform number then picks a cluster within it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

#: Rows, clusters and columns of a tile. With ``WARPS`` it builds for sm_90 with no spills.
TILE = {"ROWS": 128, "CLUSTERS": 64, "COLUMNS": 32}
WARPS = 8


# K changes at every step of a sampler, so the compiler must not specialise on it.
@triton.jit(do_not_specialize=["size", "count"])
def label_rows(  # type: ignore[no-untyped-def]  # Triton reads annotations as its own types.
    x, means, bias, draws, labels, best, second, size, count,
    DIM: tl.constexpr, DRAW: tl.constexpr,
    ROWS: tl.constexpr, CLUSTERS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    real = row < size
    place = tl.arange(0, CLUSTERS)
    label = tl.zeros([ROWS], tl.int32)
    top = tl.full([ROWS], -float("inf"), tl.float32)
    runner = tl.full([ROWS], -float("inf"), tl.float32)
    total = tl.zeros([ROWS], tl.float32)
    start = 0
    while start < count:  # The interpreter takes no range whose end is an argument.
        cluster = (start + place).to(tl.int64)
        known = cluster < count
        scores = tl.zeros([ROWS, CLUSTERS], tl.float32)
        for first in range(0, DIM, COLUMNS):
            column = first + tl.arange(0, COLUMNS)
            inside = column < DIM
            left = tl.load(x + row[:, None] * DIM + column, real[:, None] & inside, 0.0)
            right = tl.load(means + cluster * DIM + column[:, None], known & inside[:, None], 0.0)
            # Three TF32 products give float32's accuracy on the tensor cores.
            scores = tl.dot(left, right, scores, input_precision="tf32x3")
        scores += tl.load(bias + cluster, known, -float("inf"))
        tile_top = tl.max(scores, 1)
        new_top = tl.maximum(top, tile_top)
        if DRAW:
            shift = tl.maximum(new_top, -3e38)  # Finite, even while every cluster is barred.
            mass = tl.exp(scores - shift[:, None])
            tile_mass = tl.sum(mass, 1)
            total = total * tl.exp(top - shift) + tile_mass
            # A tile needs a fresh number: a hash of the row's draw, the row and the tile.
            own = tl.load(draws + row, real, 1.0).to(tl.uint32, bitcast=True)
            key = tl.load(draws).to(tl.uint32, bitcast=True)
            tile = tl.zeros_like(own) + start
            bits, _, _, _ = tl.philox(key, own, row.to(tl.uint32), tile, tile)
            target = tl.uint_to_uniform_float(bits) * total
            # The last cluster whose mass starts below the target, so never one of no mass.
            begun = (tl.cumsum(mass, 1) - mass <= target[:, None]) & (mass > 0)
            chosen = tl.max(tl.where(begun, place, 0), 1)
            label = tl.where(target < tile_mass, start + chosen, label)
        else:
            chosen = tl.min(tl.where(scores == tile_top[:, None], place, CLUSTERS), 1)
            others = tl.max(tl.where(place == chosen[:, None], -float("inf"), scores), 1)
            runner = tl.maximum(tl.maximum(runner, others), tl.minimum(top, tile_top))
            label = tl.where(tile_top > top, start + chosen, label)
        top = new_top
        start += CLUSTERS
    tl.store(labels + row, label, real)
    tl.store(best + row, top, real)
    tl.store(second + row, runner, real)


def fused_labels(
    x: Tensor, means: Tensor, bias: Tensor, draws: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return labels of float32 rows, and each one's best and second score.

    The labels are drawn by uniform ``draws`` [n], and the second score is then not found. With no
    draws they are the first of the best.
    """
    labels = torch.empty(len(x), dtype=torch.long, device=x.device)
    best, second = x.new_empty(2, len(x))
    inputs = [v.float().contiguous() for v in (x, means, bias, best if draws is None else draws)]
    launch = label_rows[triton.cdiv(len(x), TILE["ROWS"]),]
    sizes = len(x), len(means), x.shape[1]
    with torch.cuda.device_of(x):
        launch(*inputs, labels, best, second, *sizes, draws is not None, **TILE, num_warps=WARPS)
    return labels, best, second
