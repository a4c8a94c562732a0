"""Dirichlet-process mixtures of a batch of problems."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.advice import ClusterLimitWarning, warn
from .._core.arguments import check_generator, check_integer, check_number, check_temperature
from .._core.draws import Streams, draw_seed
from .._core.mapping import take
from .._core.precision import numerical
from .._inference.batched import sampler
from .._inference.dp.stack import Stepper, check_compilable
from .._inference.dp.step import Step
from .._storage.registry import pickled_as
from ..data import Directions
from ..families import Family, as_family
from ._batches import Batched, broadcast, name_first, read_batch


@pickled_as("DPResult with settings")
class DPResult(NamedTuple):
    """One clean clustering: ``labels`` [..., N], −1 on padding, and ``n_clusters`` [...].

    ``label_samples`` [n_samples, ..., N] are the posterior's draws, or None if they weren't kept.
    Each problem also has its ``temperature`` and mean ``alpha`` [...].
    """

    labels: Tensor
    n_clusters: Tensor
    label_samples: Tensor | None
    temperature: Tensor
    alpha: Tensor


def _for_each_problem(name: str, value: float | Tensor, batch: Batched) -> Tensor:
    if not isinstance(value, Tensor):
        check_number(name, value)
        return batch.x.new_full((len(batch.x),), float(value), dtype=torch.float64)
    values = broadcast(name, value, batch.shape, 0).to(batch.x.device).double()
    if (bad := ~((values > 0) & values.isfinite())).any():
        first, which = name_first(bad, batch.shape)
        raise ValueError(
            f"{name} must be a positive number, got {float(values[first])} for {which}"
        )
    return values


@numerical
def dp_mixture(
    x: Tensor,
    family: str | Family = "vmf",
    *,
    mask: Tensor | None = None,
    alpha: float | Tensor | None = 1.0,
    temperature: float | Tensor | str = 1.0,
    max_clusters: int = 64,
    n_samples: int = 100,
    keep_samples: bool = False,
    compile: bool = False,
    generator: Generator | None = None,
) -> DPResult:
    """Infer each problem's clusters and their number, under a prior that is scaled to its rows.

    It is ``DPMixture``'s model: a greedy warm-up, and then exact steps. No gradient passes.

    Args:
        x: [..., N, D], or [..., N, n, n] for the SPD family.
        family: a :class:`~torchmix.families.Family` or its name.
        mask: [..., N], False on padding.
        alpha: the process's concentration: a number, one for each problem, or None to infer it.
        temperature: the likelihood is raised to 1/temperature: a number, one for each problem, or
            "auto", which chooses each problem's by the score of ``EmbeddingClustering``.
        max_clusters: a cap on K; reaching it warns.
        n_samples: exact steps.
        keep_samples: keep every step's labels.
        compile: run the exact steps through ``torch.compile``; vMF and Gaussian only.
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
    size = batch.mask.sum(1)
    order = batch.mask.argsort(dim=1, descending=True, stable=True)
    place = torch.arange(int(size.max()), device=size.device)
    rows = take(batch.x, order.gather(1, place % size[:, None]))
    streams = Streams(draw_seed(generator), size.device)
    first = _for_each_problem("alpha", 1.0 if alpha is None else alpha, batch)
    power: Tensor | float = 1.0
    if isinstance(temperature, Tensor):
        power = 1 / _for_each_problem("temperature", temperature, batch)
    else:
        check_temperature(temperature)
        power = power if isinstance(temperature, str) else 1 / float(temperature)
    stack, model, features = sampler.bind(family, rows, size, power, streams, max_clusters)
    if compile:
        check_compilable(model)
    chain = sampler.warm_up(stack, model, features, first)
    if isinstance(temperature, str):
        spherical = isinstance(family.space(), Directions)
        stack, chain = sampler.anneal(stack, chain, features, size.tolist(), spherical)
    stepper = Stepper(stack, Step(infer_alpha=alpha is None), compile)
    (labels, *samples), mean_alpha = sampler.sample(stepper, chain, n_samples, keep_samples)
    count = labels.amax(1) + 1
    back = order.argsort(1).clamp_max(len(place) - 1)
    if (full := (count >= max_clusters) & (size > max_clusters)).any():
        warn(
            ClusterLimitWarning,
            f"{name_first(full, batch.shape)[1]} reached max_clusters={max_clusters}; it may hold "
            "more clusters, so raise it",
        )
    drawn = torch.stack([batch.labels(v.gather(1, back)) for v in (labels, *samples)])
    return DPResult(
        labels=drawn[0].clone(),
        n_clusters=batch.restore(count),
        label_samples=drawn[1:] if keep_samples else None,
        temperature=batch.restore(torch.ones_like(first) / stack.power),
        alpha=batch.restore(mean_alpha),
    )
