"""Drawing a cluster for each row, with no N × K tensor."""

import torch
from torch import Generator, Tensor

from .._core.arguments import check_choice, check_generator
from .._core.draws import uniform_like
from .._core.labelling import KERNELS, best_two_linear, draw_linear, is_fused
from .._core.precision import numerical, promote
from ..data import Rows


def _check(x: Tensor, means: Tensor, bias: Tensor) -> None:
    matching = x.ndim == 2 and bias.ndim == 1 and means.shape == (len(bias), x.shape[1])
    if not matching or len(bias) == 0:
        shapes = ", ".join(str(list(value.shape)) for value in (x, means, bias))
        raise ValueError(f"expected x [N, D], means [K, D] and bias [K] with K >= 1, got {shapes}")
    # A NaN would else become a label in silence. One wait for the device serves all three.
    sums = torch.stack([x.sum().double(), means.sum().double(), bias.max().double()])
    for name, finite in zip(("x", "means", "bias"), sums.isfinite().tolist(), strict=True):
        if not finite:
            raise ValueError(f"{name} must be finite, but for a bias of -inf in some clusters")


@numerical
def draw_labels(
    x: Tensor,
    means: Tensor,
    bias: Tensor,
    generator: Generator | None = None,
    kernel: str = "auto",
    *,
    argmax: bool = False,
) -> Tensor:
    """Draw each row's label from softmax(x @ means.T + bias).

    For a vMF mixture at temperature T, ``means`` is κ·μ/T and ``bias`` is log weight + log C(κ)/T.

    Args:
        x: [N, D].
        means: [K, D].
        bias: [K]. A cluster with −inf is never drawn, which is how a slice sampler bars one.
        generator: on the device of ``x``; by default torch's own.
        kernel: "torch" goes through chunks of rows. "triton" stores no score, and needs Triton and
            float32 rows on a GPU. "auto" is "torch" until the other has been measured on one.
        argmax: return each row's first likeliest label, and draw nothing.

    Returns:
        Labels [N].

    >>> draw_labels(torch.eye(2), 100 * torch.eye(2), torch.zeros(2))
    tensor([0, 1])
    """
    x = promote(x)
    means = promote(means)
    check_choice("kernel", kernel, KERNELS)
    check_generator(generator, x.device)
    _check(x, means, bias)
    if kernel == "triton" and x.dtype == torch.float64:
        raise TypeError('kernel="triton" works in float32, and x is float64; use kernel="torch"')
    draws = None if argmax else uniform_like(x.new_empty(len(x)), generator)

    def label(part: slice, some: Tensor) -> Tensor:
        if draws is None:
            return best_two_linear(some, means, bias, kernel)[0]
        return draw_linear(some, means, bias, draws[part], kernel)

    if is_fused(x, kernel):
        return label(slice(None), x)
    return Rows.of(x).collect(label, len(means))
