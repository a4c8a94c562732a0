"""Summing a normal density over all the tangents that lead to one point."""

import math

import torch
from torch import Tensor

from .._core.linalg import cholesky, eye_like, invert_lower, log_diagonal
from .._core.vectors import log_total, unit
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
    turn = (likeliest.floor() - _TURNS // 2).clamp_min(0) + torch.arange(
        _TURNS, device=angle.device
    )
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
        x, loc = unit(x), unit(loc)
        cosine = project(x, loc.unsqueeze(-1)).squeeze(-1)
        square = (1 - cosine**2).clamp_min(0)
        square = torch.where(square < 1e-14, square - square.detach(), square)
    else:
        x, cosine = decompose(loc, x)
        cosine, square = cosine.squeeze(-1), x.square().sum(-1)
    quadratic, log_root = square, (dim - 1) * scale.log()
    if factor is not None:
        factor = _tangent_factor(loc, factor) / scale[..., None, None]
        explained, stretch = explained_square(x, factor)
        quadratic, log_root = (square - explained).clamp_min(0), log_root + stretch
    # The mean and its antipode have no direction; they get the typical precision.
    on_axis = square < max(1e-20, (2 * torch.finfo(dtype).eps) ** 2)
    precision = quadratic / (torch.where(on_axis, 1, square) * scale**2)
    precision = torch.where(on_axis, (-2 * log_root / (dim - 1)).exp(), precision)
    log_density = _log_along_circle(dim, square, cosine, precision, on_axis) - log_root
    return log_density - (dim - 1) / 2 * math.log(2 * math.pi)


def _log_on_circle(offset: Tensor, deviation: Tensor, near_turns: Tensor) -> Tensor:
    """Return log Σ exp(−(offset + 2πk)²/2σ²), given the terms of the nearest turns."""
    order = torch.arange(1, 4, device=offset.device)
    broad = deviation.clamp_min(_BROAD).unsqueeze(-1)
    waves = ((order * broad).square() / -2).exp() * (order * offset.unsqueeze(-1)).cos()
    series = (2 * waves.sum(-1)).log1p() + (deviation / math.sqrt(2 * math.pi)).log()
    return torch.where(deviation < _BROAD, log_total(near_turns), series)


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
    total = -log_diagonal(root) - size / 2 * math.log(2 * math.pi)
    # For each choice [..., B]: its log weight, and the mean of the coordinates still to come.
    log_weights, means = root.new_zeros(1), root.new_zeros(1, size)
    for piece in pieces:
        width = piece.tangents.shape[-1]
        own, below, root = (
            root[..., :width, :width],
            root[..., width:, :width],
            root[..., width:, width:],
        )
        offsets = piece.tangents.unsqueeze(-3) - means[..., None, :width]
        if piece.circle:
            nearest, deviation = wrap_angle(offsets[..., 0]), own[..., 0]
            z = (nearest + turns) / deviation.unsqueeze(-1)
            terms, z = z.square() / -2, z.unsqueeze(-1)
            sums = _log_on_circle(nearest[..., 0], deviation, terms)
        else:
            z = (offsets.flatten(-3, -2) @ invert_lower(own).mT).unflatten(-2, offsets.shape[-3:-1])
            terms = z.square().sum(-1) / -2 - piece.log_jacobians.unsqueeze(-2)
            sums = log_total(terms)
        total = total + log_total(log_weights + sums)
        if root.shape[-1]:
            log_weights = (log_weights.unsqueeze(-1) + terms).flatten(-2)
            log_weights, kept = log_weights.topk(min(beam, log_weights.shape[-1]), sorted=False)
            log_weights, kept = log_weights.log_softmax(-1), kept.unsqueeze(-1)
            means = means[..., width:].expand(*terms.shape[:-1], -1)
            z = z.expand(*terms.shape, -1).flatten(-3, -2).take_along_dim(kept, -2)
            means = means.take_along_dim(kept // terms.shape[-1], -2) + z @ below.mT
    return total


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
