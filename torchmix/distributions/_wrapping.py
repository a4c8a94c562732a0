"""Summing a normal density over all the tangents that lead to one point."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.linalg import cholesky, eye_like, invert_lower, log_diagonal
from .._core.vectors import NEGLIGIBLE, log_total, unit
from ..manifolds import Piece, angle_over_sine, decompose, wrap_angle
from ._base import is_outer, project
from ._low_rank_normal import explained_square, log_low_rank

#: So many combinations of turns are kept at once.
BEAM = 16
# From this deviation on, three terms of a circle's Fourier series are nearer than three turns.
_BROAD = 1.5
# Turns of the great circle that are summed, around the likeliest radius. They hold all the
# mass up to a standard deviation of about 5 radians, far past uniformity.
_TURNS = 10
# A variance under this share of a coordinate's own is lost in rounding, so it is raised to that.
_THINNEST = 1e-14
# Where peaks are sought, Exp shrinks each direction by at most this logarithm, as it does at 2.4
# radians on a sphere. That cancels at most this share of the normal's own fall from its centre.
_MOST_SHRINKING = 1.3
_MOST_CANCELLED = 0.9


def _tangent_factor(loc: Tensor, factor: Tensor) -> Tensor:
    return factor - loc.unsqueeze(-1) * project(loc, factor).unsqueeze(-2)


def _log_along_circle(
    dim: int, sine_square: Tensor, cosine: Tensor, precision: Tensor, on_axis: Tensor
) -> Tensor:
    """Return log Σ exp(−r²·precision/2)·|r / sin θ|^(D−2) over the radii r that reach a point."""
    square = sine_square.clamp_min(torch.finfo(cosine.dtype).eps ** 2)
    stretch = angle_over_sine(sine_square, cosine)
    principal = (dim - 2) * stretch.log() - stretch**2 * square * precision / 2
    angle = torch.atan2(square.sqrt(), cosine).unsqueeze(-1)
    precision = precision.clamp_min(1e-12).unsqueeze(-1)
    likeliest = ((dim - 2) / precision.detach()).sqrt() / (2 * math.pi)
    first = (likeliest.floor() - _TURNS // 2).clamp_min(0)
    turn = first + torch.arange(_TURNS, device=angle.device)
    radius = torch.cat([2 * math.pi * (turn + 1) - angle, 2 * math.pi * (turn + 1) + angle], -1)
    further = ((dim - 2) * radius.log() - precision * radius**2 / 2).logsumexp(-1)
    total = torch.logaddexp(principal, further - (dim - 2) / 2 * square.log())
    # Whole turns focus on the mean, where their density has an integrable pole: leave it out.
    return torch.where(on_axis & (cosine > 0), principal, total) if dim > 2 else total


def log_on_sphere(
    x: Tensor, loc: Tensor, scale: Tensor, factor: Tensor | None, dtype: torch.dtype
) -> Tensor:
    """Return the density on the sphere, with ``factor`` [..., D, r] in the surrounding space.

    All tangents to a point lie on one line, so none need be made. The points came in ``dtype``.
    """
    dim = x.shape[-1]
    if dim > 4 and is_outer(x.shape[:-1], loc.shape[:-1]):
        x = unit(x)
        loc = unit(loc)
        cosine = project(x, loc.unsqueeze(-1)).squeeze(-1)
        square = (1 - cosine**2).clamp_min(0)
        square = torch.where(square < 1e-14, square - square.detach(), square)
    else:
        x, cosine = decompose(loc, x)
        cosine = cosine.squeeze(-1)
        square = x.square().sum(-1)
    quadratic = square
    log_root = (dim - 1) * scale.log()
    if factor is not None:
        factor = _tangent_factor(loc, factor) / scale[..., None, None]
        explained, stretch = explained_square(x, factor)
        quadratic = (square - explained).clamp_min(0)
        log_root = log_root + stretch
    # The mean and its antipode have no direction; they get the typical precision.
    on_axis = square < max(1e-20, (2 * torch.finfo(dtype).eps) ** 2)
    precision = quadratic / (torch.where(on_axis, 1, square) * scale**2)
    precision = torch.where(on_axis, (-2 * log_root / (dim - 1)).exp(), precision)
    log_density = _log_along_circle(dim, square, cosine, precision, on_axis) - log_root
    return log_density - (dim - 1) / 2 * math.log(2 * math.pi)


def _log_on_circles(offsets: Tensor, deviations: Tensor, reach: int) -> Tensor:
    """Return log Σ exp(−(offset + 2πk)²/2σ²), for offsets [..., C, B] within ±π."""
    half_precision = deviations.square().reciprocal() / 2
    near: Any = 1
    for turn in range(1, reach + 1):
        slope = 4 * math.pi * turn * half_precision
        for side in (-1, 1):
            behind = (slope * -math.pi * turn).addcmul(slope, offsets, value=side)
            near = near + behind.clamp_min_(NEGLIGIBLE).exp_()
    # Three terms of the Fourier series are a cubic in the cosine.
    broad = deviations.clamp_min(_BROAD)
    first, second, third = (2 * ((order * broad).square() / -2).exp() for order in (1, 2, 3))
    cosine = offsets.cos()
    series = 4 * third
    for coefficient in (2 * second, first - 3 * third, 1 - second):
        series = coefficient.addcmul(series, cosine)
    narrow = deviations < _BROAD
    scale = torch.where(narrow, 0, (broad / math.sqrt(2 * math.pi)).log())
    leading = scale.addcmul(narrow * -half_precision, offsets.square())
    return leading + near.where(narrow, series).log()


def _root(size: int, scale: Tensor, factor: Tensor | None) -> Tensor:
    """Return the Cholesky factor of the covariance."""
    round_part = scale[..., None, None] * torch.eye(size, dtype=scale.dtype, device=scale.device)
    if factor is None:
        return round_part
    long_part = factor @ factor.mT
    return cholesky(round_part.square() + long_part * (1 + _THINNEST * eye_like(long_part)))


def log_over_pieces(pieces: list[Piece], scale: Tensor, factor: Tensor | None) -> Tensor:
    """Return the density of N(0, scale²·I + F·Fᵀ), over its Jacobian, summed over all the tangents.

    Their number is exponential in the pieces'. So pieces are taken in turn, each given the ones
    before, and only the ``BEAM`` likeliest choices so far are kept, with their weights scaled to
    sum to 1. Each conditional density then still integrates to 1, and so does their product. It
    is the whole sum if the pieces are independent, or if what was dropped is negligible.
    """
    size = sum(piece.tangents.shape[-1] for piece in pieces)
    root = _root(size, scale, factor)
    beam = 1 if factor is None else BEAM
    reach = 2 if len(pieces) <= 3 else 1
    turns = 2 * math.pi * torch.arange(-reach, reach + 1, dtype=root.dtype, device=root.device)
    deviations = root.diagonal(dim1=-2, dim2=-1)[..., None, None].unbind(-3)
    total = -log_diagonal(root) - size / 2 * math.log(2 * math.pi)
    # Choices lie along the last axis, where a CPU is fastest. Each has a log weight [..., 1, B],
    # and a mean [..., coordinates, B] of what is still to come.
    log_weights = root.new_zeros(1, 1)
    means = root.new_zeros(size, 1)
    circles = []
    stop = 0
    for piece in pieces:
        start = stop
        stop = start + piece.tangents.shape[-1]
        own, means = means.tensor_split([stop - start], -2)
        if piece.circle:
            nearest = wrap_angle(piece.tangents - own)
            circles.append((log_weights, nearest, deviations[start]))
            z = (nearest + turns[:, None]) / deviations[start]
            joint = log_weights.addcmul(z, z, value=-0.5)
            z = z.unsqueeze(-3)
        else:
            offsets = piece.tangents.mT.unsqueeze(-1) - own.unsqueeze(-2)
            whitener = invert_lower(root[..., start:stop, start:stop])
            z = (whitener @ offsets.flatten(-2)).unflatten(-1, offsets.shape[-2:])
            joint = log_weights - z.square().sum(-3) / 2 - piece.log_jacobians.unsqueeze(-1)
            total = total + log_total(joint.flatten(-2)) - log_total(log_weights.flatten(-2))
        if stop < size:
            log_weights, z, means = _likeliest(joint, z, means, beam)
            below = root[..., stop:, start:stop]
            means = means.addcmul(below, z) if piece.circle else means + below @ z
    return total + _log_of_circles(circles, reach) if circles else total


def _likeliest(joint: Tensor, z: Tensor, means: Tensor, beam: int) -> tuple[Tensor, Tensor, Tensor]:
    """Keep the best among W tangents for each of B choices: their log weights, ``z`` and ``means``.

    ``joint`` is [..., W, B], ``z`` [..., b, W, B] and ``means`` [..., c, B].
    """
    *batch, ways, choices = joint.shape
    parent = torch.arange(choices, device=z.device).repeat(ways)
    joint = joint.reshape(*batch, 1, ways * choices)
    z = z.flatten(-2)
    if ways * choices <= beam:
        return joint, z, means.index_select(-1, parent)
    joint, kept = joint.topk(beam, sorted=False)

    def chosen(values: Tensor, index: Tensor) -> Tensor:
        rows = *batch, values.shape[-2], -1
        return values.expand(rows).gather(-1, index.expand(rows))

    return joint, chosen(z, kept), chosen(means, chosen(parent[None], kept))


def _log_of_circles(circles: list[tuple[Tensor, Tensor, Tensor]], reach: int) -> Tensor:
    """Return the sum of the circles' conditional log-densities, but for their constants.

    Each has its choices' log weights and offsets [..., 1, B], and a deviation [..., 1, 1]. Taking
    all at once saves most of the calls.
    """
    widest = circles[-1][1].shape[-1]

    def joined(parts: tuple[Tensor, ...], blank: float) -> Tensor:
        padded = (pad(part, (0, widest - part.shape[-1]), value=blank) for part in parts)
        return torch.cat(torch.broadcast_tensors(*padded), -2)

    log_weights, offsets, deviations = zip(*circles, strict=True)
    prior = joined(log_weights, -1e300)
    sums = _log_on_circles(joined(offsets, 0), torch.cat(deviations, -2), reach)
    return (log_total(prior + sums) - log_total(prior)).sum(-1)


def log_without_folds(pieces: list[Piece], scale: Tensor, factor: Tensor | None) -> Tensor:
    """Return the density with no spike where Exp folds, so that it has one peak, at its centre.

    Only circles, which never fold, keep their other turns.
    """
    shortest = [piece.tangents[..., :1, :] for piece in pieces]

    def log_normal(tangents: list[Tensor]) -> Tensor:
        if not any(piece.circle for piece in pieces):
            return log_low_rank(torch.cat(tangents, -1).squeeze(-2), scale, factor)
        parts = zip(tangents, pieces, strict=True)
        flat = [Piece(v, v.new_zeros(1), piece.circle) for v, piece in parts]
        return log_over_pieces(flat, scale, factor)

    normal = log_normal(shortest)
    fall = log_normal([v.new_zeros(v.shape[-2:]) for v in shortest]) - normal
    gain = torch.zeros_like(normal)
    for piece in pieces:
        most = _MOST_SHRINKING * (piece.tangents.shape[-1] - 1)
        gain = gain + (-piece.log_jacobians[..., 0]).clamp_max(most)
    return normal + gain.minimum(_MOST_CANCELLED * fall.clamp_min(0))
