"""Dirichlet-process mixtures of a batch of problems."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.arguments import check_generator, check_integer, check_number, warn
from .._core.draws import Streams, draw_seed
from .._core.precision import numerical
from .._inference.batched import sampler
from .._inference.batched.kmeans import take
from .._storage.registry import pickled_as
from ..families import Family, as_family
from ._batches import Batched, broadcast, name_first, read_batch


@pickled_as("DPResult")
class DPResult(NamedTuple):
    """One clean clustering: ``labels`` [..., N], −1 on padding, and ``n_clusters`` [...].

    ``label_samples`` [n_samples, ..., N] are the posterior's draws, or None if they weren't kept.
    """

    labels: Tensor
    n_clusters: Tensor
    label_samples: Tensor | None


def _read_alpha(alpha: float | Tensor, batch: Batched) -> Tensor:
    if not isinstance(alpha, Tensor):
        check_number("alpha", alpha)
        return batch.x.new_full((len(batch.x),), float(alpha), dtype=torch.float64)
    alpha = broadcast("alpha", alpha, batch.shape, 0).to(batch.x.device).double()
    if (bad := ~((alpha > 0) & alpha.isfinite())).any():
        first, name = name_first(bad, batch.shape)
        raise ValueError(f"alpha must be a positive number, got {float(alpha[first])} for {name}")
    return alpha


@numerical
def dp_mixture(
    x: Tensor,
    family: str | Family = "vmf",
    *,
    mask: Tensor | None = None,
    alpha: float | Tensor = 1.0,
    max_clusters: int = 64,
    n_samples: int = 100,
    keep_samples: bool = False,
    generator: Generator | None = None,
) -> DPResult:
    """Infer each problem's clusters and their number, under a prior that is scaled to its rows.

    It is ``DPMixture``'s model: a greedy warm-up, and then exact steps. No gradient passes.

    Args:
        x: [..., N, D], or [..., N, n, n] for the SPD family.
        family: a :class:`~torchmix.families.Family` or its name.
        mask: [..., N], False on padding.
        alpha: the process's concentration: a number, or one for each problem.
        max_clusters: a cap on K; reaching it warns.
        n_samples: exact steps.
        keep_samples: keep every step's labels.
        generator: for the seed, which without one is fresh.

    >>> x = torch.eye(8)[:3].repeat(2, 20, 1) + 0.05 * torch.randn(2, 60, 8)
    >>> dp_mixture(x, n_samples=10).n_clusters
    tensor([3, 3])
    """
    check_integer("max_clusters", max_clusters)
    check_integer("n_samples", n_samples, 0)
    family = as_family(family)
    batch = read_batch(x, mask, family.space(), 1)
    check_generator(generator, None)
    size, order = batch.mask.sum(1), batch.mask.argsort(dim=1, descending=True, stable=True)
    place = torch.arange(int(size.max()), device=size.device)
    rows = take(batch.x, order.gather(1, place % size[:, None]))
    streams = Streams(draw_seed(generator), size.device)
    problems, slots = sampler.start(
        family, rows, size, _read_alpha(alpha, batch), streams, max_clusters
    )
    labels, samples = sampler.sample(
        problems, sampler.warm_up(problems, slots), n_samples, keep_samples
    )
    count, back = labels.amax(1) + 1, order.argsort(1).clamp_max(len(place) - 1)
    if (full := (count >= max_clusters) & (size > max_clusters)).any():
        warn(
            f"{name_first(full, batch.shape)[1]} reached max_clusters={max_clusters}; it may hold "
            "more clusters, so raise it"
        )
    drawn = torch.stack([batch.labels(v.gather(1, back)) for v in (labels, *samples)])
    return DPResult(drawn[0].clone(), batch.restore(count), drawn[1:] if keep_samples else None)
