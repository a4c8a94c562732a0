"""The fine vMF mixture that describes a partition: a few components for each cluster."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_means, group_sum, paired_dot, renumber, tally, widen
from ..._core.vectors import direction, highest, median_and_deviation
from ...data import Rows
from ...families import VMFModel, VMFParams
from ...special import vmf_concentration

# There is a component for every few rows up to a first count, and for more rows up to a second.
_FINE, _COARSE, _FEWEST = (4, 750), (10, 1500), 20
# A component's mean is pulled towards its cluster's by so many times the share of the cluster's
# links that stray, within bounds. So a curved cluster is followed, and a noisy one smoothed.
_PULL_RATE, _PULL = 2.5, (0.2, 0.7)
# A cluster's spread is estimated as if it had so many more rows, of the spread of all clusters.
_TYPICAL_ROWS = 30
# A row is a stranger from so many deviations of the log distance, or from this part of the way
# between a typical row and one at right angles.
_EDGE, _EDGE_WAY = 3.5, 0.6
# A speck may take a row from another class, which then needs one too.
_PIN_ROUNDS, _SPECK = 6, 1000.0


@dataclass(frozen=True)
class Components:
    """M components, each with its ``owner`` cluster.

    ``usual`` [M] is the 1 − cosine of a component's typical row, ``edge`` [M] that from which a
    row is more likely a stranger, and ``blur`` how sharply, in its logarithm, that sets in.
    """

    model: VMFModel
    params: VMFParams
    log_weights: Tensor
    owner: Tensor
    usual: Tensor
    edge: Tensor
    blur: float

    def __len__(self) -> int:
        return len(self.owner)

    def select(self, keep: Tensor) -> "Components":
        """Return these components alone, with their clusters renumbered in the same order."""
        return Components(
            self.model,
            self.params[keep],
            self.log_weights[keep].log_softmax(0),
            renumber(self.owner[keep])[0],
            self.usual[keep],
            self.edge[keep],
            self.blur,
        )

    def joined(self, other: "Components", share: float) -> "Components":
        """Return these components and the others, which get this share of the weight."""
        log_weights = other.log_weights + math.log(share / max(1 - share, 1e-9))
        return self._followed_by(replace(other, log_weights=log_weights))

    def _followed_by(self, other: "Components") -> "Components":
        return Components(
            self.model,
            self.params.cat(other.params),
            torch.cat([self.log_weights, other.log_weights]),
            torch.cat([self.owner, other.owner]),
            torch.cat([self.usual, other.usual]),
            torch.cat([self.edge, other.edge]),
            self.blur,
        )

    def nearest(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return each row's likeliest component, and 1 − its cosine to that component's mean."""
        kappa = self.params.concentration
        natural = (kappa[:, None] * self.params.loc).to(widen(rows.like).dtype).mT
        offset = (self.params.log_normalizer + self.log_weights).to(natural.dtype)
        labels, best = rows.zeros(len(rows), dtype=torch.long), rows.zeros(len(rows))
        for part, x in rows.chunks(min(len(self), 4096) // 2):
            top, index = highest(torch.addmm(offset, widen(x).to(natural.dtype), natural), 1)
            best[part], labels[part] = top[:, 0], index[:, 0]
        return labels, (1 - (best - offset[labels]) / kappa[labels]).clamp_min(1e-12)

    def pinned(self, rows: Rows, cluster: Tensor) -> "Components":
        """Add a speck of a component on each row that would not otherwise get its ``cluster``."""
        own = self
        for _ in range(_PIN_ROUNDS):
            component, distance = own.nearest(rows)
            wrong = (own.owner[component] != cluster).nonzero()[:, 0]
            if not len(wrong):
                break
            rival, x = component[wrong], rows.read(wrong)
            kappa = own.params.concentration[rival]
            ahead = (own.params.log_normalizer + own.log_weights)[rival] + kappa * (
                1 - distance[wrong]
            )
            # Short rows have near neighbours, and are scored with the digits to tell them apart.
            sharper = _SPECK if widen(x).dtype == torch.float64 else 1.0
            specks = self.model.params(direction(x.double()), (sharper * kappa).clamp(1, 1e9))
            peak = specks.log_normalizer + specks.concentration
            log_weights = ahead - peak + 1 + 1e-6 * specks.concentration
            limits = own.usual[rival], own.edge[rival], self.blur
            added = Components(self.model, specks, log_weights, cluster[wrong], *limits)
            own = own._followed_by(added)
        return own

    def familiarity(self, component: Tensor, distance: Tensor) -> Tensor:
        """Return the chance that rows so far from their components belong to any cluster."""
        return ((self.edge[component] / distance).log() / self.blur).sigmoid()

    def strength(self, component: Tensor, distance: Tensor) -> Tensor:
        """Return nearly 1 for the nearer half of a component's rows, falling to 0 for strangers."""
        closeness = (self.usual[component] / distance).clamp_max(1)
        return closeness * self.familiarity(component, distance)


def split_clusters(labels: Tensor, levels: list[Tensor], least: int) -> Tensor:
    """Return each row's part of its cluster, or −1 in a part too small to be worth a component.

    There are parts enough to cut the tree at ``least`` clusters.
    """
    needed = max(_FEWEST, 2 * least)
    wanted = max(needed, *(min(len(labels) // rows, most) for rows, most in (_FINE, _COARSE)))
    clusters = int(labels.max()) + 1
    part, count = labels, clusters
    for level in [*reversed(levels), torch.arange(len(labels), device=labels.device)]:
        if count >= wanted:
            break
        part, count = renumber(labels * len(labels) + level)
    owner = labels.new_zeros(count).scatter_(0, part, labels)
    sizes = count_labels(part, count)
    largest = sizes.new_zeros(clusters).scatter_reduce_(0, owner, sizes, "amax")
    # A part of one or two rows would make outliers look typical; keep it only if it is needed.
    ranked = sizes.topk(min(wanted, count)).values
    enough = ranked[-1].clamp_max(3).maximum(ranked[min(needed, count) - 1].clamp_max(2))
    return part.where((sizes >= largest[owner].minimum(enough))[part], -1)


def fit_components(
    model: VMFModel,
    x: Tensor,
    weight: Tensor,
    labels: Tensor,
    part: Tensor,
    noisy: Tensor,
    straying: Tensor,
) -> Components:
    """Fit a component to each ``part`` [N] of the clusters of distinct unit rows.

    The means are at right angles to the ``noisy`` axes [D, few], which so decide no label.
    """
    x, clusters = widen(x), int(labels.max()) + 1
    # Rows with no part are described by their cluster's mean, and give no component.
    piece, count = renumber(part.where(part >= 0, -1 - labels))
    owner = labels.new_zeros(count).scatter_(0, piece, labels)
    keep = (part.new_zeros(count).scatter_(0, piece, part) >= 0).nonzero()[:, 0]
    quiet = x - x @ noisy.to(x.dtype) @ noisy.to(x.dtype).mT if noisy.numel() else x
    means, sizes = group_means(quiet, piece, count)
    whole, all_rows = group_means(quiet, labels, clusters)
    pull = (
        (_PULL_RATE * tally(labels, straying, clusters) / all_rows).clamp(*_PULL).to(x.dtype)[owner]
    )
    means = means.lerp(whole[owner], pull[:, None])

    # Leave each row out of its own mean, or small components would look far too tight.
    own = ((1 - pull) / sizes + pull / all_rows[owner])[piece].double()
    along = Rows.of(x).collect(lambda at, rows: paired_dot(rows, means, piece[at])).double()
    square = means.double().square().sum(1)[piece]
    taken = own * torch.linalg.vector_norm(quiet, dim=1).square()
    cosine = (along - taken) / (square - own * (2 * along - taken)).clamp_min(1e-30).sqrt()
    counted = (all_rows > 1)[labels]
    distance = (1 - cosine).clamp(model.floor, 1 - 1e-3) * counted
    typical = (distance.sum() + 1e-3 * model.floor) / (counted.sum() + 1e-3)
    usual = tally(labels, distance, clusters) + _TYPICAL_ROWS * typical
    usual = usual / (tally(labels, counted, clusters) + _TYPICAL_ROWS)
    kappa = vmf_concentration(x.shape[1], 1 - usual, model.precision.limit / 10)

    excess = (distance / usual[labels]).log().where(counted, math.nan)
    middle, deviation = (v.nan_to_num(nan=0.0) for v in median_and_deviation(excess))
    # Round clusters vary at least as much as this.
    deviation = deviation.clamp_min((2 / x.shape[1]) ** 0.5)
    usual = usual * middle.exp()
    edge = (usual * (_EDGE * deviation).exp()).minimum(usual + _EDGE_WAY * (1 - usual))
    # A stranger must not draw a small component to itself, and so pass for typical.
    familiar = (distance < edge[labels]).double()
    kin = tally(piece, familiar, count)[:, None]
    own_means = (group_sum(quiet, piece, familiar, count) / kin.clamp_min(1)).to(x.dtype)
    means = own_means.lerp(whole[owner], pull[:, None]).where(kin > 0, whole[owner])
    owner = owner[keep]
    share = tally(labels, weight, clusters) / count_labels(owner, clusters)
    return Components(
        model,
        model.params(direction(means[keep].double()), kappa[owner]),
        share[owner].log().log_softmax(0),
        owner,
        usual[owner],
        edge[owner],
        float(deviation) / 4,
    )
