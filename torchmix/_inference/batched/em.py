"""EM on rows [B, N, ...] with weights [B, N] of 0 or 1, through which gradients pass."""

import math

import torch
from torch import Generator, Tensor

from ..._core.mapping import take
from ...families import Components, Maximiser
from ..kmeans import Dense, lloyd
from ..seeding import batch_labels


def _log_weights(shares: Tensor) -> Tensor:
    # An empty component keeps a finite weight, and so finite gradients.
    return (shares.sum(2) + 1e-10).log().log_softmax(1)


def seeded_start(
    maximiser: Maximiser, x: Tensor, weight: Tensor, count: int, generator: Generator | None
) -> tuple[Components, Tensor]:
    """Return components and log weights [B, K], fitted to the labels of k-means."""
    with torch.no_grad():
        points = Dense(maximiser.features(x.detach(), weight), weight)
        labels = lloyd(points, batch_labels(points, count, generator), count, 2)[0]
        shares = points.members(labels, count).to(weight.dtype)
        first = (shares + weight[:, None]).max(2).indices
    start = maximiser.start(x, weight, take(x, first))
    return maximiser.step(x, shares, start), _log_weights(shares)


def given_start(
    maximiser: Maximiser, x: Tensor, weight: Tensor, centres: Tensor
) -> tuple[Components, Tensor]:
    """Return components at ``centres`` [B, K, ...], and equal log weights."""
    count = centres.shape[1]
    return maximiser.start(x, weight, centres), x.new_full((len(x), count), -math.log(count))


def expectation(
    maximiser: Maximiser, x: Tensor, weight: Tensor, components: Components, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the responsibilities [B, K, N] and the log-likelihood [B]."""
    logits = maximiser.log_prob(x, components) + log_weights[:, :, None]
    top = logits.detach().amax(1, keepdim=True)
    # The floor keeps exp, and products with its result, clear of slow denormals.
    mass = (logits - top).clamp_min(-50).exp()
    total = mass.sum(1, keepdim=True)
    return mass * (weight[:, None] / total), ((total.log() + top)[:, 0] * weight).sum(1)


def run_em(
    maximiser: Maximiser,
    x: Tensor,
    weight: Tensor,
    start: tuple[Components, Tensor],
    steps: int,
) -> tuple[Components, Tensor]:
    """Return the components and log weights after so many steps."""
    components, log_weights = start
    for _ in range(steps):
        shares = expectation(maximiser, x, weight, components, log_weights)[0]
        components = maximiser.step(x, shares, components)
        log_weights = _log_weights(shares)
    return components, log_weights
