"""Products and sums between a chunk of rows, dense or sparse, and the clusters they belong to."""

import functools

import torch
from torch import Tensor

from .devices import chunk_length
from .indices import arange_like
from .mapping import mapped
from .precision import as_dtype
from .torch_internals import is_traced, is_transformed, onednn_linear
from .vectors import along_first

# With this few clusters, one product against all of them beats gathering each row's own.
_FEW = 32
# Rows this short are summed in float64: tight clusters need it, and it costs little.
_NARROW = 16
# A float32 sum of more rows than this, in a product or one after another, would lose the digits
# that tell a tight cluster's width. Such pieces are added up in float64.
_LONGEST_PRODUCT = 2**16
_LONGEST_BAG = 512
# On AMD's processors oneDNN multiplies twice as fast as MKL, torch's default. It first spends half
# a millisecond on each new shape, which pays from so many multiplications.
_ONEDNN_WORK = 2**25
# Rounding two unit vectors and their product to bfloat16 moves it by less than this.
BFLOAT16_ERROR = 2**-7 + 2**-8


def widen(x: Tensor) -> Tensor:
    """Return short rows in float64, and long ones as they are."""
    return x.double() if x.shape[-1] <= _NARROW else x


def added(shape: tuple[int, ...], dim: int, index: Tensor, values: Tensor) -> Tensor:
    """Return zeros with ``values`` scattered onto them, in a form that ``vmap`` takes at once."""
    return values.new_zeros(()).expand(shape).scatter_add(dim, index, values)


def tally(labels: Tensor, weight: Tensor, count: int) -> Tensor:
    """Return the total ``weight`` of each label, in float64."""
    return added((count,), 0, labels, weight.double())


def count_labels(labels: Tensor, count: int) -> Tensor:
    """Return how often each label occurs, in float64; ``bincount`` would synchronise."""
    return tally(labels, torch.ones_like(labels, dtype=torch.float64), count)


def renumber(labels: Tensor) -> tuple[Tensor, int]:
    """Return labels counted from 0 in the same order with no gaps, and how many there are."""
    distinct, labels = labels.unique(return_inverse=True)
    return labels, len(distinct)


def rank_in_group(labels: Tensor) -> Tensor:
    """Return, for each row, how many earlier rows have its label."""
    ordered, order = labels.sort(stable=True)
    rank = arange_like(labels) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(rank).scatter_(0, order, rank)


def _suits_onednn(x: Tensor, count: int) -> bool:
    if not (x.is_cpu and x.dtype == torch.float32 and x.numel() * count >= _ONEDNN_WORK):
        return False
    recorded = torch.is_grad_enabled() or is_transformed() or is_traced()
    return not recorded and torch.backends.mkldnn.is_available()


def similarities(x: Tensor, centres: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return the inner products [n, K] of rows with centres, plus a ``bias`` [K]."""
    centres = as_dtype(centres, x.dtype)
    bias = None if bias is None else as_dtype(bias, x.dtype)
    if x.is_sparse:
        products = x @ centres.mT
    elif mapped():
        # Under vmap, linear would add the bias in a second buffer. A batch of long rows and few
        # centres is twice as fast with the centres first.
        products = (centres @ x.mT).mT if x.shape[1] > _NARROW else x @ centres.mT
    elif _suits_onednn(x, len(centres)):
        return onednn_linear(x, centres, bias)
    else:
        return torch.nn.functional.linear(x, centres, bias)
    return products if bias is None else products.add_(bias)


def rough_cosines(x: Tensor, centres: Tensor) -> Tensor:
    """Return the cosines [n, K] of unit rows and centres, to within ``BFLOAT16_ERROR``."""
    return (x.bfloat16() @ centres.bfloat16().mT).float()


def paired_dot(x: Tensor, centres: Tensor, labels: Tensor) -> Tensor:
    """Return each row's inner product with the centre of its label."""
    if x.is_sparse:
        row, column = x.indices()
        terms = x.values() * centres[labels[row], column].to(x.dtype)
        return terms.new_zeros(len(x)).index_add_(0, row, terms)
    if len(centres) <= min(_FEW, x.shape[1]):
        return similarities(x, centres).gather(1, labels[:, None])[:, 0]
    products = centres.to(x.dtype).index_select(0, labels).mul_(x)
    # A sum along a short last axis is slow.
    return products.sum(1) if x.shape[1] > _NARROW else products @ x.new_ones(x.shape[1])


def sorted_sum(
    x: Tensor, labels: Tensor, weight: Tensor | None, count: int, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return each label's sum. ``embedding_bag`` adds up serially, so long bags are cut short."""
    ordered, order = labels.sort(stable=True)
    starts = torch.searchsorted(ordered, torch.arange(count, device=x.device))
    if long := len(x) > 4 * _LONGEST_BAG:
        starts = torch.cat([starts, torch.arange(0, len(x), _LONGEST_BAG, device=x.device)])
        starts = starts.sort().values
    shares = None if weight is None else weight.to(x.dtype)[order]
    sums = torch.nn.functional.embedding_bag(
        order, x, starts, mode="sum", per_sample_weights=shares
    )
    if not long:
        return sums
    total = sums.new_zeros(count, x.shape[1], dtype=dtype)
    return total.index_add_(0, ordered[starts.clamp_max(len(x) - 1)], sums.to(dtype))


def group_sum(x: Tensor, labels: Tensor, weight: Tensor | None, count: int) -> Tensor:
    """Return the weighted sum of each label's rows, [count, ...] in float64."""
    if x.is_sparse:
        row, column = x.indices()
        terms = x.values() if weight is None else x.values() * weight[row]
        return tally(labels[row] * x.shape[1] + column, terms, count * x.shape[1]).view(count, -1)
    # In a batch, every row has a share in every cluster.
    longest = min(_LONGEST_PRODUCT, chunk_length(x.device, count)) if mapped() else _LONGEST_PRODUCT
    if len(x) > longest:
        parts = (slice(start, start + longest) for start in range(0, len(x), longest))
        sums = (
            group_sum(x[p], labels[p], weight if weight is None else weight[p], count)
            for p in parts
        )
        return functools.reduce(torch.add, sums)
    flat = widen(x.flatten(1))
    if flat.shape[1] <= _NARROW:
        columns = flat.mT if weight is None else flat.mT * weight
        total = added((flat.shape[1], count), 1, labels.expand_as(columns), columns).mT
    elif count <= _FEW or mapped():
        share = flat.new_ones(len(x)) if weight is None else weight.to(flat.dtype)
        total = added((count, len(x)), 0, labels[None], share[None]) @ flat
    else:
        total = sorted_sum(flat, labels, weight, count)
    return total.double().reshape(count, *x.shape[1:])


def group_means(x: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return each label's mean row [count, D] and number of rows, in the rows' dtype."""
    sizes = count_labels(labels, count)
    means = group_sum(x, labels, None, count) / sizes.clamp_min(1)[:, None]
    return means.to(x.dtype), sizes.to(x.dtype)


def soft_sum(x: Tensor, shares: Tensor) -> Tensor:
    """Return the sum of the rows under each column of ``shares`` [n, K], in float64."""
    if len(x) > _LONGEST_PRODUCT and not x.is_sparse:
        parts = map(soft_sum, x.split(_LONGEST_PRODUCT), shares.split(_LONGEST_PRODUCT))
        return functools.reduce(torch.add, parts)
    x = x if x.is_sparse else widen(x)
    shares = shares.to(x.dtype)
    return ((x.t() @ shares).mT if x.is_sparse else shares.mT @ x).double()


class Blocks:
    """Rows sorted by label and padded to equal blocks, each of one label.

    Batched matrix products over the blocks then do for all clusters at once what would else
    need a loop over clusters or a matrix for every row. The narrow factor goes on the left, where
    such products are up to three times as fast.
    """

    def __init__(self, labels: Tensor, count: int, width: int) -> None:
        self.count = count
        self._last: tuple[Tensor, Tensor] | None = None
        self.length = max(4, min(max(width, 64), len(labels) // (2 * count)))
        ordered, order = labels.sort(stable=True)
        sizes = added((count + 1,), 0, labels + 1, torch.ones_like(labels))
        bounds = sizes.cumsum(0)
        blocks = (bounds.diff() + self.length - 1) // self.length
        ends = blocks.cumsum(0)
        shift = (ends - blocks) * self.length - bounds[:-1]
        position = arange_like(labels) + shift[ordered]
        self.slots = position.scatter(0, order, position)
        most = len(labels) // self.length + min(count, len(labels))
        opened = added((most + 1,), 0, ends, torch.ones_like(ends)).cumsum(0)
        self.owner = opened[:-1].clamp_max(count - 1)

    def _pad(self, x: Tensor) -> Tensor:
        if self._last is None or self._last[0] is not x:  # Callers often pad the same rows twice.
            padded = x.new_zeros(len(self.owner) * self.length, x.shape[1])
            padded = padded.index_put_((self.slots,), x)
            self._last = x, padded.view(len(self.owner), self.length, x.shape[1])
        return self._last[1]

    def project(self, x: Tensor, matrices: Tensor) -> Tensor:
        """Return each row [n, D] times the matrix [K, D, r] of its label."""
        products = matrices.to(x.dtype).mT[self.owner] @ self._pad(x).mT
        return products.mT.flatten(0, 1).index_select(0, self.slots)

    def outer_sum(self, u: Tensor, v: Tensor, weight: Tensor) -> Tensor:
        """Return each label's Σ weight·u·vᵀ, in float64."""
        blocks = self._pad(u)
        products = self._pad(v * along_first(weight, v).to(v.dtype)).mT @ blocks
        total = products.new_zeros(self.count, *products.shape[1:], dtype=torch.float64)
        return total.index_add(0, self.owner, products.double()).mT


def paired_project(x: Tensor, matrices: Tensor, labels: Tensor) -> Tensor:
    """Return each row [n, D] times the matrix [K, D, r] of its label."""
    return Blocks(labels, len(matrices), matrices.shape[-1]).project(x, matrices)


def project_all(x: Tensor, matrices: Tensor) -> Tensor:
    """Return every row times every matrix [K, D, r], as [n, r, K] so that sums over r are fast."""
    count, dim, rank = matrices.shape
    columns = matrices.to(x.dtype).permute(1, 2, 0).reshape(dim, rank * count)
    return (x @ columns).view(len(x), rank, count)
