"""The fine mixture that describes a partition: a few components for each cluster."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._core.groups import (
    count_labels,
    group_means,
    group_sum,
    renumber,
    similarities,
    tally,
    widen,
)
from ..._core.indices import flatnonzero
from ..._core.vectors import direction, highest, log_total, median_and_deviation
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFModel, VMFParams
from ...special import vmf_concentration
from .flat import FlatModel
from .partition import Partition

# A budget for speed: rows meet so many components at a time, so that their scores stay in cache.
_TILE = 4096
# A component's mean is pulled towards its cluster's by this share at least, and by more as the
# cluster's links leave it. So a curved cluster is followed, and a noisy one smoothed.
_PULL = 0.3
# It keeps this much of its own, or a cluster's components could tie, and rounding would choose.
_OWN = 0.01
# A cluster's spread is estimated as if it had so many more rows, of the spread of all clusters.
_TYPICAL_ROWS = 30
# A row is an outlier from so many standard deviations of the log distance, or on the sphere from
# this part of the way between a typical row and one at right angles.
_EDGE = 3.5
_EDGE_WAY = 0.6


@storable("Components")
@dataclass(frozen=True)
class Components:
    """M components, each with its ``owner`` cluster, and the ``place`` of a row in the rows' tree.

    ``usual`` [M] is the :meth:`distance` of a component's typical row, ``edge`` [M] that from
    which a row is more likely an outlier, and ``blur`` how sharply that sets in, in logarithms.
    Rows beyond ``reach`` [M] are background, as all the rows of a component are if that is 0.
    """

    model: VMFModel | FlatModel
    params: VMFParams
    log_weights: Tensor
    owner: Tensor
    place: Tensor
    usual: Tensor
    edge: Tensor
    reach: Tensor
    blur: float

    def __len__(self) -> int:
        return len(self.owner)

    def _changed(self, change: Callable[[str], Any]) -> "Components":
        """Return components with a ``change`` of each field that has an entry for each, by name."""
        names = "params", "log_weights", "owner", "place", "usual", "edge", "reach"
        return Components(model=self.model, blur=self.blur, **{k: change(k) for k in names})

    def __getitem__(self, index: Tensor | slice) -> "Components":
        return self._changed(lambda name: getattr(self, name)[index])

    def select(self, keep: Tensor) -> "Components":
        """Return these components alone, with their clusters renumbered in the same order."""
        some = self[keep]
        log_weights = some.log_weights.log_softmax(0)
        return replace(some, log_weights=log_weights, owner=renumber(some.owner)[0])

    def joined(self, other: "Components", share: float = 0.5) -> "Components":
        """Return these components and the others, which get this share of the weight."""
        log_odds = math.log(share / max(1 - share, 1e-9))
        other = replace(other, log_weights=other.log_weights + log_odds)

        def both(name: str) -> Any:
            mine = getattr(self, name)
            theirs = getattr(other, name)
            return mine.cat(theirs) if name == "params" else torch.cat([mine, theirs])

        return self._changed(both)

    @property
    def flat(self) -> FlatModel | None:
        """The model, if the rows lie in flat space and not on the sphere."""
        return self.model if isinstance(self.model, FlatModel) else None

    def scorer(self, like: Tensor) -> Callable[..., Tensor]:
        """Return what maps rows like these to their log joint densities [n, M], or a slice."""
        kappa = self.params.concentration
        loc = self.params.loc
        dtype = widen(like).dtype
        natural = kappa[:, None] * loc
        offset = self.params.log_normalizer + self.log_weights
        if self.flat:
            natural = torch.cat([natural, kappa[:, None] / -2], 1)
            offset = offset + kappa * (1 - loc.square().sum(1) / 2)
        natural = natural.to(dtype)
        offset = offset.to(dtype)

        def scores(x: Tensor, among: slice = slice(None)) -> Tensor:
            x = x.to(dtype)
            x = torch.cat([x, x.square().sum(1, keepdim=True)], 1) if self.flat else x
            return similarities(x, natural[among], offset[among])

        return scores

    def distance(self, component: Tensor, score: Tensor) -> Tensor:
        """Return half the squared distance of rows with these scores; on the sphere, 1 − cosine."""
        offset = (self.params.log_normalizer + self.log_weights)[component]
        return (1 - (score - offset) / self.params.concentration[component]).clamp_min(1e-12)

    def nearest(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return each row's likeliest component, and its :meth:`distance` to that."""
        scores = self.scorer(rows.like)
        labels = rows.zeros(len(rows), dtype=torch.long)
        best = rows.zeros(len(rows))
        for part, x in rows.chunks(min(len(self), _TILE) // 2):
            top, index = highest(scores(x, slice(_TILE)), 1)
            for start in range(_TILE, len(self), _TILE):
                rival, place = highest(scores(x, slice(start, start + _TILE)), 1)
                top, index = top.maximum(rival), index.where(top >= rival, place + start)
            best[part] = top[:, 0]
            labels[part] = index[:, 0]
        return labels, self.distance(labels, best)

    def best_within(self, rows: Rows, cluster: Tensor) -> Tensor:
        """Return each row's likeliest component among those of its ``cluster`` [n]."""
        scores = self.scorer(rows.like)

        def best(part: slice, x: Tensor) -> Tensor:
            return scores(x).masked_fill_(self.owner != cluster[part, None], -math.inf).argmax(1)

        return rows.collect(best, len(self))

    def log_density(self, rows: Rows) -> Tensor:
        """Return each row's log-density under the mixture, in float64."""
        scores = self.scorer(rows.like)
        return rows.collect(lambda _, x: log_total(scores(x)).double(), len(self))

    def with_sibling(self, sibling: Tensor, mean: Tensor, owner: Tensor) -> "Components":
        """Add components at these means [m, D], each as wide and as heavy as its ``sibling``."""
        loc = mean.double() if self.flat else direction(mean.double())
        params = self.model.params(loc, self.params.concentration[sibling])
        return self.joined(replace(self[sibling], params=params, owner=owner))

    def familiarity(self, component: Tensor, distance: Tensor) -> Tensor:
        """Return the chance that rows so far from their components belong to any cluster."""
        return ((self.edge[component] / distance).log() / self.blur).sigmoid()

    def belonging(self, component: Tensor, distance: Tensor) -> Tensor:
        """Return the chance that such rows are neither outliers nor background."""
        limit = self.edge.minimum(self.reach)[component]
        return ((limit / distance).log() / self.blur).sigmoid()

    def strength(self, component: Tensor, distance: Tensor) -> Tensor:
        """Return nearly 1 for the nearer half of a component's rows, falling to 0 for outliers."""
        closeness = (self.usual[component] / distance).clamp_max(1)
        return closeness * self.belonging(component, distance)


def _left_out_distances(x: Tensor, means: Tensor, own: Tensor, spherical: bool) -> Tensor:
    """Return half the squared distance to means [n, D] in which each row has the share ``own``."""
    others = (means - own[:, None] * x) / (1 - own[:, None]).clamp_min(1e-6)
    others = torch.nn.functional.normalize(others) if spherical else others
    return torch.linalg.vector_norm(others - x, dim=1).square_() / 2


def fit_components(
    model: VMFModel | FlatModel,
    x: Tensor,
    weight: Tensor,
    labels: Tensor,
    part: Tensor,
    partition: Partition,
) -> Components:
    """Fit a component to each ``part`` [N] of the clusters of a partition's distinct rows.

    The means are damped along the dominant axes, which so decide no more labels than they did in
    the graph.
    """
    damping = partition.graph.damping
    node = partition.graph.node
    straying = 1 - partition.links.share_inside(labels[partition.row])[node]
    x = widen(x)
    clusters = int(labels.max()) + 1
    spherical = isinstance(model, VMFModel)
    # Rows with no part are described by their cluster's mean, and give no component.
    piece, count = renumber(part.where(part >= 0, -1 - labels))
    owner = labels.new_zeros(count).scatter_(0, piece, labels)
    keep = flatnonzero(part.new_zeros(count).scatter_(0, piece, part) >= 0)
    # Flat rows come about their median already, and one far row would carry their mean away.
    centre = x.mean(0) * spherical
    plain, sizes = group_means(x, piece, count)
    whole, all_rows = group_means(x, labels, clusters)
    pull = _PULL + (1 - _PULL) * tally(labels, straying, clusters) / all_rows
    pull = pull.clamp_max(1 - _OWN).to(x.dtype)[owner]

    def located(means: Tensor) -> Tensor:
        return damping(means.lerp(whole[owner], pull[:, None]) - centre, times=2).add_(centre)

    # Leave each row out of its own mean, or small components would look far too tight.
    means = located(plain)
    own = ((1 - pull) / sizes + pull / all_rows[owner])[piece]
    distance = Rows.of(x).collect(
        lambda at, rows: _left_out_distances(rows, means[piece[at]], own[at], spherical)
    )
    counted = (all_rows > 1)[labels]
    distance = distance.double().clamp(model.floor, 1 - 1e-3 if spherical else None) * counted
    # The median, since one far row would else widen every cluster.
    typical = distance.where(counted, math.nan).nanmedian().nan_to_num(nan=model.floor)
    usual = tally(labels, distance, clusters) + _TYPICAL_ROWS * typical
    usual = usual / (tally(labels, counted, clusters) + _TYPICAL_ROWS)
    if isinstance(model, VMFModel):
        kappa = vmf_concentration(x.shape[1], 1 - usual, model.precision.limit / 10)
    else:
        kappa = x.shape[1] / (2 * usual)

    excess = (distance / usual[labels]).log().where(counted, math.nan)
    middle, deviation = (v.nan_to_num(nan=0.0) for v in median_and_deviation(excess))
    # Round clusters vary at least as much as this.
    deviation = deviation.clamp_min((2 / x.shape[1]) ** 0.5)
    usual = usual * middle.exp()
    edge = usual * (_EDGE * deviation).exp()
    edge = edge.minimum(usual + _EDGE_WAY * (1 - usual)) if spherical else edge
    # An outlier must not draw a small component to itself, and so pass for typical.
    familiar = (distance < edge[labels]).double()
    kin = tally(piece, familiar, count)[:, None]
    means = (group_sum(x, piece, familiar, count) / kin.clamp_min(1)).to(x.dtype)
    means = means.where(kin > 0, whole[owner].lerp(plain, _OWN))
    means = located(means)[keep].double()
    owner = owner[keep]
    share = tally(labels, weight, clusters) / count_labels(owner, clusters)
    place = piece.new_full((count,), len(x))
    place.scatter_reduce_(0, piece, partition.place[node], "amin")
    return Components(
        model=model,
        params=model.params(direction(means) if spherical else means, kappa[owner]),
        log_weights=share[owner].log().log_softmax(0),
        owner=owner,
        place=place[keep],
        usual=usual[owner],
        edge=edge[owner],
        reach=torch.full_like(edge[owner], math.inf),
        blur=float(deviation) / 4,
    )
