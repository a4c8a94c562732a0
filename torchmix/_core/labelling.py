"""A label for each row from scores that are linear in it: a draw, or the best.

In torch the scores of a chunk of rows are stored. The Triton kernel keeps them in registers.
"""

import math

import torch
from torch import Tensor

from .groups import similarities
from .mapping import mapped
from .precision import as_dtype

KERNELS = "auto", "torch", "triton"
#: What "auto" means for rows on a GPU. Triton's kernel has not been measured on one.
GPU_KERNEL = "torch"
# Reductions along a last axis this short are slow, so scores are then laid out by cluster.
_FEW = 24
# Under so many columns, a CPU's softmax is slower than its steps are one by one. It isn't
# vectorised there, and in a batch it also costs one more buffer.
_NARROW = 16
_NARROW_IN_A_BATCH = 64


def is_fused(x: Tensor, kernel: str = "auto") -> bool:
    """Tell whether Triton labels these rows, so that they need no chunks."""
    if kernel != "auto":
        return kernel == "triton"
    suitable = x.is_cuda and x.dtype == torch.float32 and not x.is_sparse and not mapped()
    return suitable and GPU_KERNEL == "triton"


def scores_width(x: Tensor, count: int) -> int:
    """Return the temporary numbers that labelling a row among ``count`` clusters takes."""
    return 1 if is_fused(x) else count


def relative_mass(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return exp(logits − max), and the maxima [n, 1]; ``logits`` is overwritten."""
    top = logits.amax(1, keepdim=True)
    # The floor keeps exp, and products with its result, clear of slow denormals.
    return logits.sub_(top).clamp_min_(-60).exp_(), top


def draw_from_logits(logits: Tensor, draws: Tensor) -> Tensor:
    """Return a label for each row of ``logits`` [n, K], which may be overwritten.

    The ``draws`` [n] are uniform on (0, 1].
    """
    narrow = logits.is_cpu and logits.shape[1] < (_NARROW_IN_A_BATCH if mapped() else _NARROW)
    shares = relative_mass(logits)[0] if narrow else logits.softmax(1)
    cumulative = shares.cumsum(1) if mapped() else shares.cumsum_(1)
    target = cumulative[:, -1:] * as_dtype(draws[:, None], shares.dtype)
    return torch.searchsorted(cumulative, target)[:, 0].clamp_max_(logits.shape[1] - 1)


def draw_linear(
    x: Tensor, means: Tensor, bias: Tensor, draws: Tensor, kernel: str = "auto"
) -> Tensor:
    """Return labels from softmax(x @ means.T + bias), given uniform ``draws`` [n] on (0, 1]."""
    if is_fused(x, kernel):
        from .triton_labels import fused_labels

        return fused_labels(x, means, bias, draws)[0]
    return draw_from_logits(similarities(x, means, bias), draws)


def best_two(scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the first best column of scores [n, K], its score, and the next; overwrites them."""
    best, labels = scores.max(1)
    return labels, best, scores.scatter_(1, labels[:, None], -math.inf).amax(1)


def best_two_linear(
    x: Tensor, means: Tensor, bias: Tensor | None = None, kernel: str = "auto"
) -> tuple[Tensor, Tensor, Tensor]:
    """Return :func:`best_two` of x @ means.T + bias."""
    if is_fused(x, kernel):
        from .triton_labels import fused_labels

        return fused_labels(x, means, x.new_zeros(len(means)) if bias is None else bias, None)
    count = len(means)
    if x.is_sparse or not x.is_cpu or count > _FEW or len(x) < 2048:
        return best_two(similarities(x, means, bias))
    scores = means.to(x.dtype) @ x.mT
    if bias is not None:
        scores.add_(bias.clamp_min(-1e9).to(x.dtype)[:, None])
    best = scores.amax(0)
    # Arithmetic stands in for argmax and for masks, which aren't vectorised on a CPU.
    index = torch.arange(count, dtype=x.dtype, device=x.device)[:, None]
    key = torch.add(-index, (scores - best).sign_(), alpha=count)
    top = key.amax(0)
    others = key.sub_(top).sign_()
    return top.neg().long(), best, scores.sub_(others.add_(1), alpha=1e9).amax(0)
