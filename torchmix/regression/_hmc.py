"""Manifold HMC for any log-density."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.aliases import Seed
from .._core.arguments import check_integer, check_number
from .._core.draws import Streams, draw_seed
from .._core.linalg import congruence, eye_like, frame, symmetrize
from .._storage.registry import pickled_as
from ..distributions import positive_definite
from ._dynamics import Hamiltonian, HMCInfo


@pickled_as("HMCSamples")
class HMCSamples(NamedTuple):
    """S draws from each of K chains.

    Attributes:
        base: [S, K, n, n].
        tangents: [S, K, d, n, n].
        info: of each step, [S, K].
        step_size: [K], as tuned.
    """

    base: Tensor
    tangents: Tensor
    info: HMCInfo
    step_size: Tensor


@pickled_as("ManifoldHMC")
class ManifoldHMC:
    """Samples K chains of an SPD matrix and, optionally, of tangent vectors at it.

    Args:
        log_density: gets float64 bases [K, n, n] and, if there are any, tangents [K, d, n, n], and
            returns [K], differentiably. It is a density against the Riemannian volume, and the
            metric's own measure on each tangent space. It may be called on NaN.
        step_size: where the tuning of each chain's step starts.
        n_leapfrog: the steps in one trajectory.

    >>> from torchmix.distributions import SPDNormal
    >>> target = SPDNormal(torch.eye(2), 0.5, validate_args=False)
    >>> ManifoldHMC(target.log_prob).sample(torch.eye(2).expand(4, 2, 2), n_samples=5).base.shape
    torch.Size([5, 4, 2, 2])
    """

    def __init__(
        self, log_density: Callable[..., Tensor], step_size: float = 0.1, n_leapfrog: int = 5
    ) -> None:
        check_number("step_size", step_size)
        check_integer("n_leapfrog", n_leapfrog)
        self.log_density = log_density
        self.step_size = step_size
        self.n_leapfrog = n_leapfrog

    def _target(self, root: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            shift = root.new_zeros(len(root), 1 + tangents.shape[1], *root.shape[1:])
            shift.requires_grad_()
            moved = root @ (eye_like(root) + shift[:, 0] / 2)
            arguments = [symmetrize(moved @ moved.mT)]
            if tangents.shape[1]:
                arguments.append(symmetrize(congruence(moved[:, None], tangents + shift[:, 1:])))
            value = self.log_density(*arguments)
            if value.shape != (len(root),):
                raise ValueError(
                    f"log_density must return shape [{len(root)}], got {list(value.shape)}"
                )
            (gradient,) = torch.autograd.grad(value.sum(), shift)
        return value.detach().double(), symmetrize(gradient)

    @torch.no_grad()
    def sample(
        self,
        base: Tensor,
        tangents: Tensor | None = None,
        *,
        n_samples: int = 1000,
        n_warmup: int = 100,
        random_state: Seed = None,
    ) -> HMCSamples:
        """Run chains from ``base`` [K, n, n]; each tunes its step size during the warm-up.

        Args:
            base: the starting point [K, n, n] of each chain.
            tangents: the starting tangents of each chain, if its state has any.
            n_samples: the draws to keep from each chain.
            n_warmup: the steps before those.
            random_state: a seed or a generator, or None for a fresh seed.
        """
        check_integer("n_samples", n_samples)
        check_integer("n_warmup", n_warmup, 0)
        if (
            base.ndim != 3
            or base.shape[1] != base.shape[2]
            or not positive_definite.check(base).all()
        ):
            raise ValueError(
                f"base must hold SPD matrices, [K, n, n], got shape {list(base.shape)}"
            )
        tangents = base[:, None][:, :0] if tangents is None else tangents
        if tangents.ndim != 4 or (len(tangents), *tangents.shape[2:]) != base.shape:
            raise ValueError(
                f"tangents must have shape [K, d, n, n] to match base, got {list(tangents.shape)}"
            )
        generator = Streams(draw_seed(random_state), base.device).shared
        root, inverse = frame(base)
        mass = eye_like(root.new_zeros(1 + tangents.shape[1])).expand(len(base), -1, -1)
        dynamics = Hamiltonian(self._target, mass, self.n_leapfrog)
        point = dynamics.at(root, congruence(inverse[:, None], symmetrize(tangents.double())))
        step_size = root.new_full((len(base),), self.step_size)
        point, step_size = dynamics.tune(point, step_size, n_warmup, generator)
        draws = []
        for _ in range(n_samples):
            point, info = dynamics.step(point, step_size, generator)
            slopes = congruence(point.root[:, None], point.tangents)
            draws.append((point.root @ point.root.mT, slopes, *info))
        bases, vectors, accepted, error = map(torch.stack, zip(*draws, strict=True))
        return HMCSamples(
            symmetrize(bases).to(base.dtype),
            symmetrize(vectors).to(base.dtype),
            HMCInfo(accepted, error),
            step_size,
        )
