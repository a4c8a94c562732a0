"""A finite mixture's fit, as a differentiable layer."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._core.arguments import check_generator, check_integer
from .._core.mapping import take
from .._core.precision import full_precision
from .._core.torch_internals import may_need_gradient
from .._inference.batched.em import expectation, given_start, run_em, seeded_start
from .._storage.registry import pickled_as
from ..distributions import MixtureLaw, mixture_of
from ..families import Family, ModelMaximiser, as_family
from ._batches import read_batch, read_centres


@pickled_as("MixtureResult")
class MixtureResult(NamedTuple):
    """``labels`` [..., N] and ``responsibilities`` [..., N, K], which are −1 and 0 on padding.

    ``log_likelihood`` [...] is the sum over a problem's rows. ``distribution`` is the fitted
    mixture, of batch shape [...].
    """

    labels: Tensor
    responsibilities: Tensor
    log_likelihood: Tensor
    distribution: MixtureLaw


def fit_mixture(
    x: Tensor,
    n_clusters: int,
    family: str | Family = "vmf",
    *,
    mask: Tensor | None = None,
    init: Tensor | None = None,
    n_iter: int = 20,
    generator: Generator | None = None,
) -> MixtureResult:
    """Fit a mixture to each problem by EM. Gradients pass through it, to ``x`` and ``init``.

    Args:
        x: [..., N, D], or [..., N, n, n] for the SPD family.
        n_clusters: K.
        family: a :class:`~torchmix.families.Family` or its name. Its priors aren't used.
        mask: [..., N], False on padding.
        init: starting centres [..., K, *event], whose order is kept. Without them it starts from
            k-means, and labels count from the largest cluster.
        n_iter: the steps of EM, all of which are taken.
        generator: for seeding, which without one is the same on every call.

    >>> x = torch.eye(8)[:3].repeat(5, 20, 1) + 0.05 * torch.randn(5, 60, 8)
    >>> fit = fit_mixture(x.requires_grad_(), 3)
    >>> fit.log_likelihood.sum().backward()
    >>> fit.responsibilities.shape, x.grad.shape
    (torch.Size([5, 60, 3]), torch.Size([5, 60, 8]))
    """
    check_integer("n_clusters", n_clusters)
    check_integer("n_iter", n_iter, 0)
    family = as_family(family)
    space = family.space()
    maximiser = family.maximiser()
    batch = read_batch(x, mask, space, n_clusters if init is None else 1)
    check_generator(generator, batch.x.device)
    # Some steps take longer in a form that has gradients. A user's family may hold parameters.
    idle = isinstance(maximiser, ModelMaximiser) and not any(map(may_need_gradient, (x, init)))
    with full_precision(x), torch.set_grad_enabled(torch.is_grad_enabled() and not idle):
        x = batch.x
        weight = batch.mask.to(batch.x.dtype)
        if init is None:
            start = seeded_start(maximiser, x, weight, n_clusters, generator)
        else:
            start = given_start(maximiser, x, weight, read_centres(init, batch, n_clusters, space))
        components, log_weights = run_em(maximiser, x, weight, start, n_iter)
        shares, log_likelihood = expectation(maximiser, x, weight, components, log_weights)
        arguments = maximiser.arguments(components)
        if init is None:
            order = batch.by_size(shares.max(1).indices, n_clusters)
            shares = take(shares, order)
            log_weights = take(log_weights, order)
            arguments = tuple(take(part, order) for part in arguments)
        law = maximiser.distribution(tuple(map(batch.unflatten, arguments)))
        distribution = mixture_of(batch.unflatten(log_weights), law)
    labels = batch.labels(shares.max(1).indices)
    return MixtureResult(
        labels, batch.restore(shares.mT), batch.restore(log_likelihood), distribution
    )
