"""Spherical k-means on a batch of problems."""

from typing import NamedTuple

from torch import Generator, Tensor

from .._core.arguments import check_generator, check_integer
from .._core.mapping import take
from .._core.precision import numerical
from .._inference.kmeans import Dense, lloyd
from .._inference.seeding import batch_labels
from .._storage.registry import pickled_as
from ..data import Directions
from ._batches import read_batch, read_centres


@pickled_as("KMeansResult")
class KMeansResult(NamedTuple):
    """``labels`` [..., N], which are −1 on padding, and unit ``centers`` [..., K, D]."""

    labels: Tensor
    centers: Tensor


@numerical
def spherical_kmeans(
    x: Tensor,
    n_clusters: int,
    *,
    mask: Tensor | None = None,
    init: Tensor | None = None,
    n_iter: int = 20,
    generator: Generator | None = None,
) -> KMeansResult:
    """Cluster the directions of each problem's rows by cosine. No gradient passes through it.

    Args:
        x: [..., N, D].
        n_clusters: K.
        mask: [..., N], False on padding.
        init: starting centres [..., K, D], whose order is kept. Without them, labels count from
            the largest cluster.
        n_iter: the most steps; it stops once no label changes.
        generator: for seeding, which without one is the same on every call.

    >>> import torch
    >>> x = torch.eye(8)[:3].repeat(5, 20, 1) + 0.05 * torch.randn(5, 60, 8)
    >>> spherical_kmeans(x, 3).centers.shape
    torch.Size([5, 3, 8])
    """
    check_integer("n_clusters", n_clusters)
    check_integer("n_iter", n_iter, int(init is None))
    batch = read_batch(x, mask, Directions(), n_clusters)
    check_generator(generator, batch.x.device)
    points = Dense(batch.x, batch.mask)
    if init is not None:
        centres = read_centres(init, batch, n_clusters, Directions())
        labels = points.best(centres)
        if n_iter:
            labels, centres, _ = lloyd(points, labels, n_clusters, n_iter, centres)
    else:
        labels = batch_labels(points, n_clusters, generator)
        labels, centres, _ = lloyd(points, labels, n_clusters, n_iter, batch.x[:, :n_clusters])
        order = batch.by_size(labels, n_clusters)
        labels = order.argsort(1).gather(1, labels)
        centres = take(centres, order)
    return KMeansResult(batch.labels(labels), batch.restore(centres))
