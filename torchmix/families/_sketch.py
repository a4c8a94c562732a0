"""Leading eigenpairs of a scatter matrix S that is known only through S·U."""

import torch
from torch import Tensor

from .._core.groups import soft_sum
from .._core.linalg import cholesky, eigh, invert_lower, symmetrize
from ..data import Rows


def sketched_eigenpairs(sketch: Tensor, probe: Tensor, trace: Tensor) -> tuple[Tensor, Tensor]:
    """Return eigenvalues [K, r] and orthonormal axes [K, D, r] of Nyström's approximation.

    Repeating it with the axes as the next ``probe`` is subspace iteration. A small shift keeps
    the probe's directions where S has none to offer.
    """
    shift = (1e-6 * trace.abs() + 1e-30)[:, None, None]
    sketch = sketch + shift * probe
    # Rounding may leave a sketch of next to nothing indefinite.
    sound = torch.linalg.cholesky_ex(symmetrize(probe.mT @ sketch).detach()).info == 0
    sound = sound[:, None, None] & sketch.sum((1, 2), keepdim=True).isfinite()
    sketch = sketch.where(sound, shift * probe)
    root = sketch @ invert_lower(cholesky(symmetrize(probe.mT @ sketch))).mT
    values, rotation = eigh(root.mT @ root)
    vectors = root @ rotation * values.rsqrt()[:, None]
    return (values - shift[:, 0]).clamp_min(0).flip(1), vectors.flip(2)


def resketch(values: Tensor, axes: Tensor, rest: Tensor, probe: Tensor) -> Tensor:
    """Return S·probe, for S with these leading eigenpairs and every other eigenvalue ``rest``."""
    spikes = axes * (values - rest[:, None]).clamp_min(0)[:, None]
    return spikes @ (axes.mT @ probe) + rest[:, None, None] * probe


def leading_axes(rows: Rows, count: int) -> Tensor:
    """Return roughly the ``count`` leading axes [D, count] of all the rows."""
    # A fixed start makes the axes a function of the data alone, and the same on every rank.
    generator = torch.Generator(rows.device).manual_seed(0)
    axes = rows.zeros(rows.shape[0], count).normal_(generator=generator)

    def multiply(part: slice, x: Tensor) -> Tensor:
        return soft_sum(x, (x @ axes.to(x.dtype)) * rows.weights(part)[:, None]).mT

    for _ in range(4):
        axes = torch.linalg.qr(rows.sum(multiply, count) / rows.total + 1e-9 * axes).Q
    return axes


def some_columns(like: Tensor) -> Tensor:
    """Return fixed columns [D, r] in general position, as many as ``like`` [..., D, r] has."""
    steps = torch.arange(1, like.shape[-2:].numel() + 1, device=like.device, dtype=torch.float64)
    return steps.square().sin().view(like.shape[-2:])


def complete(x: Tensor, axes: Tensor) -> Tensor:
    """Return bases [K, D, 1 + r] that start at ±x and go on with what ``axes`` [D, r] add."""
    axes = axes + 1e-4 * some_columns(axes)  # If they added nothing, there would be no gradient.
    return torch.linalg.qr(torch.cat([x.double().unsqueeze(-1), axes.expand(len(x), -1, -1)], -1)).Q
