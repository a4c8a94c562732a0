"""Linear subspaces, each held as an orthonormal basis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.geoopt import geoopt
from .._core.linalg import eye_like, orthonormalize
from .._core.spectral import polar, spectral
from ._sphere import angle_over_sine, cos_root, sinc_root


class Grassmann(geoopt.manifolds.Manifold):
    """Subspaces as bases [..., D, d]; the distance is the norm of the principal angles.

    >>> Grassmann().dist(torch.eye(3)[:, :2], torch.eye(3)[:, 1:])
    tensor(1.5708)
    """

    name = "Grassmann"
    ndim = 2
    reversible = False

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        ok = torch.allclose(x.mT @ x, eye_like(x), atol=atol, rtol=rtol)
        return ok, None if ok else "the columns of `x` are not orthonormal"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        ok = bool((x.mT @ u).abs().max() <= atol + rtol * u.abs().max())
        return ok, None if ok else "`u` is not orthogonal to the subspace"

    def projx(self, x: Tensor) -> Tensor:
        return orthonormalize(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ u)

    egrad2rgrad = proju

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u * (u if v is None else v)).sum((-2, -1), keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        gram = u.mT @ u
        return x @ spectral(gram, cos_root) + u @ spectral(gram, sinc_root)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return orthonormalize(x + u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        aligned = y @ polar(y.mT @ x)
        stretch = spectral(x.mT @ aligned, lambda cosine: angle_over_sine(1 - cosine**2, cosine))
        return self.proju(x, aligned - x) @ stretch

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return torch.linalg.vector_norm(self.logmap(x, y), dim=(-2, -1), keepdim=keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel-transport ``v`` along the geodesic, and express it in the basis ``y``.

        Args:
            x: the basis [..., D, d] at which ``v`` is tangent.
            y: the basis [..., D, d] at the geodesic's end.
            v: [..., D, d].
        """
        rotation = polar(y.mT @ x)
        aligned = y @ rotation
        turn = torch.linalg.solve(eye_like(x) + x.mT @ aligned, aligned.mT @ v)
        return (v - (x + aligned) @ turn) @ rotation.mT

    def random(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Return uniformly distributed subspaces.

        Args:
            size: the result's shape, [..., D, d].
            dtype: of the result.
            device: of the result.
        """
        draw = torch.randn(*geoopt.utils.size2shape(*size), dtype=dtype, device=device)
        return geoopt.ManifoldTensor(orthonormalize(draw), manifold=self)

    def _start_mean(self, x: Tensor, weight: Tensor) -> Tensor:
        columns = (weight.sqrt()[..., None, None] * x).movedim(-3, -2).flatten(-2)
        return torch.linalg.svd(columns, full_matrices=False).U[..., : x.shape[-1]]
