"""Small operations on rows, dense or sparse."""

import torch
from torch import Tensor

# A term that is so many nats under the best adds nothing to a sum, even in float64.
NEGLIGIBLE = -40.0


def unit(x: Tensor) -> Tensor:
    """Return each row's direction at any scale; a zero row stays zero."""
    largest = x.detach().abs().amax(-1, keepdim=True)
    x = x / torch.where(largest > 0, largest, 1)
    return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp_min(0.5)


def direction(vector: Tensor) -> Tensor:
    """Return the directions of sums or means; the first axis stands in for one that is zero."""
    length = torch.linalg.vector_norm(vector, dim=1)
    zero = length == 0
    result = vector / (length + zero)[:, None]
    result[:, 0].add_(zero)
    return result


def safe_sqrt(x: Tensor) -> Tensor:
    """Return the root of float64 values, with a finite gradient where they are 0 or below."""
    return x.clamp_min(1e-300).sqrt()


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Return inner products along the last axis, which is kept."""
    return (u * v).sum(-1, keepdim=True)


def log_total(terms: Tensor) -> Tensor:
    """Return logsumexp over the last axis, with no slow denormals in it or in its gradient."""
    top = terms.detach().amax(-1, keepdim=True)
    shares = (terms - top.nan_to_num()).clamp_min_(NEGLIGIBLE).exp_()
    return shares.sum(-1).log() + top.squeeze(-1)


def along_first(values: Tensor, like: Tensor) -> Tensor:
    """Shape a vector to broadcast along the first axis of ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def dense(x: Tensor) -> Tensor:
    """Return a few rows as a dense tensor."""
    return x.to_dense() if x.is_sparse else x


def sparse_rows(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a COO tensor from entries that are already sorted and distinct."""
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, check_invariants=False, is_coalesced=True
    )


def highest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return ``values.topk(count)`` for a matrix, several times sooner if its rows are long.

    The answer lies in the ``count`` blocks with the highest maxima, which are quick to find.
    """
    size, width = values.shape
    depth = int((width / count) ** 0.5) // 2
    if depth < 2:
        return values.topk(count)
    # A block is one column of the row, folded ``depth`` times; those left over are all examined.
    blocks = width // depth
    best = values[:, : depth * blocks].view(size, depth, blocks).amax(1).topk(count, sorted=False)
    columns = torch.arange(width, device=values.device)
    chosen = (best.indices[:, None] + columns[: depth * blocks : blocks, None]).flatten(1)
    chosen = torch.cat([chosen, columns[depth * blocks :].expand(size, -1)], 1)
    top, position = values.gather(1, chosen).topk(count)
    return top, chosen.gather(1, position)


def column_medians(x: Tensor) -> Tensor:
    """Return ``x.nanmedian(0).values``, which CUDA refuses under deterministic algorithms."""
    middle = ((~x.isnan()).sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort(0).values.gather(0, middle)[0]


def median_and_deviation(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return a centre and a standard deviation that outliers and NaN don't move."""
    median = values.nanmedian()
    return median, 1.4826 * (values - median).abs().nanmedian()
