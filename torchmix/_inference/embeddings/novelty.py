"""Noticing new topics in a batch, and adding them without clustering all rows again."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ..._core.vectors import highest
from ...data import Rows
from ..graph.atlas import Atlas, describe
from ..graph.graph import build_graph
from ..graph.known import find_partition
from .classes import with_promises_kept
from .fitting import by_size
from .sample import Sample, grouped_strays, priority_sample
from .state import Clustering

# Budgets for speed: so many neighbours are looked at, of so many rows of a batch and of a cluster.
_NEAREST, _PROBES, _CLUSTER_PROBES = 3, 128, 16
# A batch has drifted if its rows are each other's neighbours too often, by so many deviations.
_DEVIATIONS = 4.0
# Budgets for speed: so many earlier rows are clustered beside each new one, and at least so many in
# all. They show the scale; with too few, a new topic comes out in pieces.
_CONTEXT, _LEAST_CONTEXT = 0.25, 400
# A cluster is new if its rows have under this share of the earlier neighbours that they would.
_NEW = 0.4


def _earlier_neighbours(x: Tensor, probes: Tensor, fresh: Tensor) -> Tensor:
    """Return the share of each probe's nearest rows that aren't ``fresh`` [N]."""
    offset = torch.linalg.vector_norm(x, dim=1).square_() / -2

    def share(_: slice, some: Tensor) -> Tensor:
        nearest = highest(torch.addmm(offset, some, x.mT), min(_NEAREST + 1, len(x)))[1][:, 1:]
        return 1 - fresh[nearest].double().mean(1)

    return Rows.of(x[probes]).collect(share, min(len(x), 8192) // 2)


def _has_drifted(sample: Sample, fresh: Tensor) -> bool:
    """Return whether the ``fresh`` rows [M] keep to themselves, by Schilling's (1986) test."""
    probes = fresh.nonzero()[:, 0]
    if len(probes) <= _NEAREST:
        return False
    expected = 1 - len(probes) / len(sample)
    probes = probes[:: math.ceil(len(probes) / _PROBES)]
    deviation = math.sqrt((expected * (1 - expected) + 1 / len(probes)) / len(probes))
    found = float(_earlier_neighbours(sample.x, probes, fresh).mean())
    return found < expected - _DEVIATIONS * deviation


def _has_new_topic(sample: Sample, atlas: Atlas, generator: Generator) -> bool:
    """Return whether some of the rows that fit no cluster are like each other."""
    rows = Rows.of(sample.x[sample.stray], sample.weight[sample.stray])
    distance = atlas.nearest(rows)[1]
    return len(grouped_strays(rows, rows.arange(len(rows)), distance, generator, generator)) > 0


def novel_rows(state: Clustering, generator: Generator) -> Tensor | None:
    """Mark the kept rows among which there seems to be a new topic, if there are any.

    A topic may come a few rows at a time, so all the rows that haven't been clustered are looked
    at together whenever their number has doubled.
    """
    sample = state.sample
    fresh, waiting = sample.position >= state.start, ~sample.settled
    doubled = int(waiting.sum()).bit_length() > int((waiting & ~fresh).sum()).bit_length()
    if _has_new_topic(sample, state.atlas, generator) or _has_drifted(sample, fresh):
        return fresh | sample.stray
    return (
        waiting if doubled and (waiting & ~fresh).any() and _has_drifted(sample, waiting) else None
    )


def add_topics(state: Clustering, fresh: Tensor, generator: Generator) -> Clustering:
    """Add ids and components for any new clusters among the ``fresh`` kept rows [M]."""
    sample, atlas = state.sample.replace(stray=torch.zeros_like(fresh)), state.atlas
    state = replace(state, sample=sample)
    wanted = max(int(_CONTEXT * fresh.sum()), _LEAST_CONTEXT)
    earlier = (~fresh).nonzero()[:, 0]
    context = earlier[priority_sample(sample.weight[earlier], wanted, generator)[0]]
    local = fresh.index_fill(0, context, True).nonzero()[:, 0]
    x, weight, own = sample.x[local], sample.weight[local], fresh[local]
    graph = build_graph(x, weight, atlas.flat is None, generator)
    partition = find_partition(graph, local.new_full((len(graph),), -1), generator)
    cluster, count = renumber(partition.labels[graph.node])

    probed = own & (rank_in_group(cluster.where(own, -1)) < _CLUSTER_PROBES)
    shares = _earlier_neighbours(sample.x, local[probed], fresh)
    probes = count_labels(cluster[probed], count)
    new = tally(cluster[probed], shares, count) < _NEW * len(earlier) / len(sample) * probes
    new &= probes > 1
    if not new.any():
        return state

    found = describe(x, weight, partition, cluster, flat=atlas.flat)
    if state.background is not None:
        found = state.background.marked(found, partition, found.nearest(Rows.of(x))[0])
    wanted_components = new[found.owner] & ((found.reach > 0) | (not state.noise))
    found = found.select(wanted_components.nonzero()[:, 0])
    share = float(weight[new[cluster]].sum() / sample.weight.sum())
    component = atlas.joined(found, share).nearest(Rows.of(x[own]))[0]
    mass = tally(component, weight[own], len(atlas) + len(found))[len(atlas) :]
    if not mass.any():
        return state
    found, mass = found.select(mass.nonzero()[:, 0]), mass[mass > 0]
    state, ids = state.with_children(found.owner.new_full((int(found.owner.max()) + 1,), -1))
    # Until all rows are clustered again, the new topics hang in a tree of their own.
    leaves = len(state.branches.rank) + 1
    state = replace(state, branches=state.branches.followed_by(partition.branches))
    found = replace(found, owner=ids[by_size(found.owner, mass)], place=found.place + leaves)
    both = atlas.joined(found, share)
    state = with_promises_kept(state.with_components(both, torch.cat([state.mass, mass])))
    state = state.relabelled(local[own])
    sample = state.sample
    joined = torch.isin(sample.label, ids)
    place = sample.place.index_copy(0, local, partition.place[graph.node] + leaves)
    place = place.where(joined, sample.place)
    return replace(state, sample=sample.replace(settled=sample.settled | joined, place=place))
