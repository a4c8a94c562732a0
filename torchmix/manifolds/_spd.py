"""Symmetric positive-definite matrices under the affine-invariant metric."""

import math

import torch
from torch import Tensor

from .._core.devices import constants
from .._core.geoopt import geoopt
from .._core.linalg import (
    cholesky,
    compose,
    congruence,
    eigh,
    eigvalsh,
    eye_like,
    frame,
    symmetrize,
)
from .._core.precision import float_dtype, real
from .._core.spectral import log_spectrum, spectral
from ._chart import Chart
from ._spectral import expm, logm, powm


def is_positive_definite(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Tell which symmetric float64 matrices are so by more than the rounding of ``dtype``."""
    # Judge the correlations, so that channels in different units don't look singular.
    scale = x.diagonal(dim1=-2, dim2=-1).rsqrt()
    values = eigvalsh(x * scale[..., None] * scale[..., None, :])
    return values[..., 0] > resolution(dtype) * values[..., -1]


def resolution(dtype: torch.dtype) -> float:
    """Return the least ratio of eigenvalues that tells a matrix from a singular one."""
    return max(2 * torch.finfo(dtype).eps, 1e-14)


def check_positive_definite(x: Tensor) -> None:
    """Raise, naming the first, if any of these matrices is singular or not finite."""
    valid = is_positive_definite(symmetrize(real(x).detach().double()), float_dtype(x))
    if not valid.all():
        where = f" at {(~valid).nonzero()[0].tolist()}" if valid.ndim else ""
        raise ValueError(
            f"expected positive definite matrices, but the one{where} is singular, indefinite or "
            "not finite; add a little of the identity to a singular covariance"
        )


def rounded_spd(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return float64 matrices in ``dtype``. Any that rounding would make singular is lifted."""
    lift = 4 * x.shape[-1] * resolution(dtype) * eye_like(x)
    valid = is_positive_definite(x.detach().to(dtype).double(), dtype)
    return x.where(valid[..., None, None], x + lift * x).to(dtype)


def log_exp_jacobian(eigenvalues: Tensor) -> Tensor:
    """Return the log volume factor of the exponential map at a whitened tangent's eigenvalues."""
    gap = (eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)).abs().clamp_min(1e-30)
    terms = gap / 2 + (-(-gap).expm1() / gap).log()
    if gap.requires_grad:  # The gradient of that cancels to noise at a small gap.
        terms = torch.where(gap < 1e-3, gap.square() / 24, terms)
    return terms.sum((-2, -1)) / 2


@constants
def _triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the upper triangle's flat places [m] and weights, and each entry's place in it."""
    row, column = torch.triu_indices(size, size, device=device)
    own = torch.arange(len(row), device=device)
    back = own.new_zeros(size, size).index_put((row, column), own).index_put((column, row), own)
    return row * size + column, (row != column).double().add(1).sqrt(), back


def coordinates(v: Tensor) -> Tensor:
    """Return symmetric matrices as vectors of the same length: their weighted upper triangles."""
    place, weight, _ = _triangle(v.shape[-1], v.device)
    return v.flatten(-2).index_select(-1, place) * weight.to(v.dtype)


def from_coordinates(v: Tensor) -> Tensor:
    """Undo :func:`coordinates`."""
    _, weight, back = _triangle(math.isqrt(2 * v.shape[-1]), v.device)
    return (v / weight.to(v.dtype)).index_select(-1, back.flatten()).unflatten(-1, back.shape)


def transported_frame(inverse: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Follow the geodesic from the point that ``inverse`` whitens to ``end``.

    Returns the whitened tangent, its eigenvalues, and ``inverse`` after
    parallel transport: it whitens tangents at ``end`` into the same coordinates.
    """
    values, vectors = eigh(congruence(inverse, end))
    logs = values.log()
    return compose(logs, vectors), logs, compose(values.rsqrt(), vectors) @ inverse


class SPD(geoopt.SymmetricPositiveDefinite):
    """SPD matrices on the last two axes, with dist(x, y) = ‖log(x^−½ y x^−½)‖.

    The maps work in float64 inside, so ill-conditioned float32 matrices lose nothing more.

    >>> SPD().dist(torch.eye(2), torch.diag(torch.tensor([1.0, torch.e])))
    tensor(1.0000)
    """

    def __init__(self) -> None:
        super().__init__()

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if ((x - x.mT).abs().amax((-2, -1)) > (atol + rtol) * x.abs().amax((-2, -1))).any():
            return False, "`x` is not symmetric"
        if not (eigvalsh(symmetrize(real(x).double())) > 0).all():
            return False, "`x` is not positive definite"
        return True, None

    def projx(self, x: Tensor) -> Tensor:
        eps = torch.finfo(x.dtype).eps
        return symmetrize(spectral(x, lambda v: v.abs().maximum(eps * v.abs().amax(-1, True))))

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, keepdim: bool = False) -> Tensor:
        inverse = frame(x)[1]
        left = congruence(inverse, real(u).double())
        right = left if v is None else congruence(inverse, real(v).double())
        return (left * right).sum((-2, -1), keepdim=keepdim).to(x.dtype)

    def _log_spectrum(self, x: Tensor, y: Tensor) -> Tensor:
        # Singular values of the factors keep the digits that forming x⁻¹y would lose.
        ratio = frame(x)[1] @ cholesky(symmetrize(real(y).double()))
        finite = ratio.sum((-2, -1)).isfinite().unsqueeze(-1)
        values = torch.linalg.svdvals(torch.where(finite.unsqueeze(-1), ratio, eye_like(ratio)))
        return torch.where(finite, 2 * values.log(), torch.nan)

    def dist(self, x: Tensor, y: Tensor, keepdim: bool = False) -> Tensor:
        value = torch.linalg.vector_norm(self._log_spectrum(x, y), dim=-1).to(x.dtype)
        return value[..., None, None] if keepdim else value

    def dist2(self, x: Tensor, y: Tensor, keepdim: bool = False) -> Tensor:
        value = self._log_spectrum(x, y).square().sum(-1).to(x.dtype)
        return value[..., None, None] if keepdim else value

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        factor, inverse = frame(x)
        whitened = congruence(inverse, real(u).double())
        return symmetrize(congruence(factor, expm(whitened))).to(x.dtype)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        factor, inverse = frame(x)
        whitened = congruence(inverse, real(y).double())
        return symmetrize(congruence(factor, logm(whitened))).to(x.dtype)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        factor, inverse = frame(x)
        carry = factor @ powm(congruence(inverse, real(y).double()), 0.5) @ inverse
        return symmetrize(congruence(carry, real(v).double())).to(x.dtype)

    def geodesic(self, t: Tensor | float, x: Tensor, y: Tensor) -> Tensor:
        """Return the point a fraction ``t`` of the way from ``x`` to ``y``."""
        return self.expmap(x, t * self.logmap(x, y))

    def _start_mean(self, x: Tensor, weight: Tensor) -> Tensor:
        return expm((weight[..., None, None] * logm(x)).sum(-3))


POSITIVE_DEFINITE = SPD()


class SPDChart(Chart):
    """A point's symmetric root whitens its tangents, whose :func:`coordinates` are then taken."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, shape[0] * (shape[0] + 1) // 2)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return coordinates(logm(congruence(powm(x, -0.5), y)))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return symmetrize(congruence(powm(x, 0.5), expm(from_coordinates(v))))

    def log_jacobian(self, x: Tensor, v: Tensor) -> Tensor:
        return log_exp_jacobian(eigvalsh(from_coordinates(v)))

    def log_with_jacobian(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        v, spectrum = log_spectrum(congruence(powm(x, -0.5), y))
        return coordinates(v), log_exp_jacobian(spectrum)

    def origin(self, like: Tensor) -> Tensor:
        return torch.eye(self.shape[0], dtype=like.dtype, device=like.device)

    def contains(self, x: Tensor, tolerance: float) -> Tensor:
        even = (x - x.mT).abs().amax((-2, -1)) <= tolerance * x.abs().amax((-2, -1))
        return even & (torch.linalg.cholesky_ex(symmetrize(x)).info == 0)

    def project(self, x: Tensor) -> Tensor:
        return symmetrize(x)

    def from_free(self, raw: Tensor) -> Tensor:
        # The bound keeps the condition number within what float32 holds as positive definite.
        return spectral(from_coordinates(raw), lambda values: (6 * (values / 6).tanh()).exp())

    def to_free(self, x: Tensor) -> Tensor:
        stretched = spectral(logm(x), lambda logs: 6 * (logs / 6).clamp(-0.99, 0.99).atanh())
        return coordinates(stretched)


class LogSPDChart(SPDChart):
    """A fast form for means: a point is given by the :func:`coordinates` of its logarithm."""

    @staticmethod
    def power(x: Tensor, exponent: float) -> Tensor:
        """Return a power of the matrices that points stand for."""
        return expm(exponent * from_coordinates(x))

    def exp(self, x: Tensor, v: Tensor) -> Tensor:
        return coordinates(log_spectrum(congruence(self.power(x, 0.5), self.power(v, 1)))[0])

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.exp(-x, y)
