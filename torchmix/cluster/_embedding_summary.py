"""``EmbeddingClustering``'s clusters as a table for people, and its tree for other tools."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.groups import group_sum, rank_in_group, tally
from .._core.indices import flatnonzero
from .._core.vectors import direction
from .._inference.embeddings.labeller import Labeller
from .._inference.embeddings.state import Clustering
from ..data import Rows
from ._keywords import Corpus, read_texts

# So many exemplars are chosen among so many rows, from the more typical half of a cluster.
_EXEMPLARS = 5
_CANDIDATES = 32


def _numpy(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _means(labeller: Labeller) -> Tensor:
    """Return each id's mean [ids, D] in the fit's frame, from its components."""
    atlas = labeller.atlas
    mass = labeller.mass + 1e-300
    sums = group_sum(atlas.params.loc, atlas.owner, mass, labeller.count)
    return sums / tally(atlas.owner, mass, labeller.count).clamp_min(1e-300)[:, None]


def linkage(labeller: Labeller, successor: list[int]) -> np.ndarray:
    """Return the joins of the ids, at Ward's distances. A merged id joins its heir at 0."""
    atlas = labeller.atlas
    count = labeller.count
    top = atlas.tree.joins[len(atlas.tree) - len(atlas.owner.unique()) :]
    joins = [(heir, k) for k, heir in enumerate(successor) if heir != k] + atlas.owner[top].tolist()
    means = _numpy(_means(labeller)) * (atlas.flat.scale if atlas.flat else 1)
    sizes = _numpy(tally(atlas.owner, labeller.mass.clamp_min(1e-12), count))
    node = list(range(count))
    leaves = [1] * count
    height = 0.0
    rows = []
    for first, second in joins:
        a = sizes[first]
        b = sizes[second]
        # Rounds of joins and known classes may put a cheaper join later; heights must still rise.
        height = max(
            height * (1 + 1e-9),
            (2 * a * b / (a + b)) ** 0.5 * np.linalg.norm(means[first] - means[second]),
        )
        means[first] = (a * means[first] + b * means[second]) / (a + b)
        sizes[first] = a + b
        leaves[first] += leaves[second]
        rows.append([*sorted((node[first], node[second])), height, leaves[first]])
        node[first] = count + len(rows) - 1
    return np.array(rows, float).reshape(-1, 4)


def _varied(x: Tensor, label: Tensor, distance: Tensor, count: int) -> Tensor:
    """Return rows [ids, E], or −1: the most typical, then each time the farthest from those."""
    order = distance.argsort(stable=True)
    order = order[label[order].argsort(stable=True)]
    sizes = tally(label, torch.ones_like(distance), count).long()
    typical = (sizes // 2).maximum(sizes.clamp_max(_EXEMPLARS))
    stride = ((typical - 1) // _CANDIDATES + 1).clamp_min(1)
    rank = rank_in_group(label[order])
    order = order[(rank < typical[label[order]]) & (rank % stride[label[order]] == 0)]
    own = label[order]
    candidates = Rows.of(x[order])
    chosen = list[Tensor]()
    gap = -distance[order].double()
    nearest = torch.full_like(order, torch.inf, dtype=torch.float64)
    for _ in range(_EXEMPLARS):
        best = candidates.argmax(gap, own, count)
        chosen.append(order[best].where(typical > len(chosen), -1))
        step = torch.linalg.vector_norm(x[order] - x[order[best[own]]], dim=1).double()
        gap = nearest = nearest.minimum(step).index_fill(0, best[typical > 0], -1)
    return torch.stack(chosen, 1)


def _stayed(state: Clustering, earlier: Clustering) -> np.ndarray:
    """Return the share of each earlier id's rows that still have it, of those that both track."""
    position = earlier.tracked.position
    at = state.at(position)
    both = (state.tracked.position[at] == position) & (position >= 0)
    was = earlier.labels()
    left = tally(was + 1, both & (state.labels()[at] != was), len(earlier) + 1)
    return _numpy(1 - left / tally(was + 1, both, len(earlier) + 1).clamp_min(1))[1:]


def changes(state: Clustering, earlier: Clustering, ids: list[int]) -> dict[str, Any]:
    """Return the summary's columns that compare the ``ids`` in use with an earlier state's."""
    was = set(flatnonzero(earlier.lineage.in_use()).tolist())
    parent = state.lineage.parent.tolist()
    stayed = _stayed(state, earlier)
    sources: dict[int, list[int]] = {k: [] for k in ids}
    for k, heir in enumerate(state.lineage.successor.tolist()):
        if k in was:
            sources[heir].append(k)
    merged = {k for k in ids if len(sources[k]) > 1}
    split = set[int]()
    for k in (k for k in ids if not sources[k]):
        ancestor = parent[k]
        for _ in parent:
            if ancestor < 0 or ancestor in was:
                break
            ancestor = parent[ancestor]
        if ancestor in was:
            sources[k] = [ancestor]
            split = split | {k, ancestor}
    before, now = (_numpy(s.sizes()[1:]) for s in (earlier, state))
    sizes = np.array([before[k] if k in was else 0.0 for k in ids])

    def change(k: int, size: float) -> str:
        if k in merged or k in split:
            return "merged" if k in merged else "split"
        if not sources[k]:
            return "new"
        if now[k] < size - 1e-6:
            return "shrank"
        if k not in was or stayed[k] < 0.5:
            return "changed"
        return "grew" if now[k] > size + 1e-6 else "same"

    return {
        "change": [*map(change, ids, sizes)],
        "from": [*sources.values()],
        "earlier_size": sizes,
    }


def summarise(state: Clustering, labeller: Labeller, labels: Tensor) -> dict[str, Any]:
    """Return the summary's columns that need no texts, for tracked rows with these ``labels``."""
    label = labels[state.kept_at()]
    sample = state.sample[label >= 0]
    label = label[label >= 0]
    count = labeller.count
    live = labeller.atlas.owner.unique()
    x = sample.x
    weight = sample.weight
    ids = _numpy(live)
    mass = tally(label, weight, count)
    means = group_sum(x, label, weight, count) / mass.clamp_min(1e-300)[:, None]
    means = means.where(mass[:, None] > 0, _means(labeller))
    distance = Rows.of(x).collect(lambda part, some: (some - means[label[part]]).square().sum(1))
    coherence = means.norm(dim=1)
    centres = direction(means)[live]
    if state.components.flat:
        within = tally(label, weight * distance, count)
        centres = means[live]
        total = within.sum() + mass @ (means - mass @ means / mass.sum()).square().sum(1)
        coherence = (1 - within * mass.sum() / (mass * total).clamp_min(1e-300)).clamp_min(0)

    def nearest(part: slice, some: Tensor) -> Tensor:
        apart = torch.cdist(some, centres).masked_fill_(live[part, None] == live, torch.inf)
        return live[apart.argmin(1)]

    chosen = _varied(x, label, distance, count)[live] if len(x) else live[:, None][:, :0]
    positions = sample.position[chosen].where(chosen >= 0, -1).tolist()
    rows = [[k for k in row if k >= 0] for row in positions]
    sizes = _numpy(tally(labels + 1, state.tracked.weight, count + 1)[1:][live])
    whole = sizes.round().astype(np.int64)
    others = _numpy(Rows.of(centres).collect(nearest, len(live))) if len(ids) > 1 else 0 * ids - 1
    return {
        "cluster": ids,
        "size": whole if np.allclose(sizes, whole, 0, 1e-6) else sizes,
        "coherence": _numpy(coherence[live]),
        "nearest": others,
        "exemplars": rows,
    }


class Written(NamedTuple):
    """A user's texts, with their ``labels``. They begin at the position ``first``."""

    corpus: Corpus
    labels: np.ndarray
    first: int

    @classmethod
    def of(cls, state: Clustering, labels: Tensor, texts: Iterable[str | None]) -> "Written":
        """Read the texts of the latest batch, or of all rows, of which the tracked have labels."""
        start, stop = state.latest
        written = read_texts(texts, stop - start, state.seen)
        first = start if len(written) == stop - start else 0
        position = _numpy(state.tracked.position) - first
        named = (position >= 0) & (position < len(written))
        every = np.full(len(written), -1)
        every[position[named]] = _numpy(labels)[named]
        return cls(Corpus(written, every >= 0), every, first)

    def at(self, positions: list[int]) -> list[str]:
        texts = self.corpus.texts
        return [texts[k - self.first] for k in positions if 0 <= k - self.first < len(texts)]
