"""Noticing new topics in a batch, and adding them without clustering all rows again."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ..._core.vectors import highest
from ...data import Rows
from ..graph.atlas import Atlas, build_atlas, describe
from ..graph.partition import find_partition
from .fitting import Found, cluster_classes
from .sample import Sample, grouped_strays, priority_sample

# Budgets for speed: so many neighbours are looked at, of so many rows of a batch and of a cluster.
_NEAREST, _PROBES, _CLUSTER_PROBES = 3, 128, 16
# A batch has drifted if its rows are each other's neighbours too often, by so many deviations.
_DEVIATIONS = 4.0
# Budgets for speed: so many earlier rows are clustered beside each new one, to show the scale.
_CONTEXT, _LEAST_CONTEXT = 0.25, 100
# A cluster is new if its rows have under this share of the earlier neighbours that they would.
_NEW = 0.4


def _earlier_neighbours(x: Tensor, probes: Tensor, fresh: Tensor) -> Tensor:
    """Return the share of each probe's nearest rows that aren't ``fresh`` [N]."""
    offset = torch.linalg.vector_norm(x, dim=1).square_() / -2

    def share(_: slice, some: Tensor) -> Tensor:
        nearest = highest(torch.addmm(offset, some, x.mT), min(_NEAREST + 1, len(x)))[1][:, 1:]
        return 1 - fresh[nearest].double().mean(1)

    return Rows.of(x[probes]).collect(share, min(len(x), 8192) // 2)


def has_drifted(sample: Sample, fresh: Tensor) -> bool:
    """Return whether the ``fresh`` rows [M] keep to themselves, by Schilling's (1986) test."""
    probes = fresh.nonzero()[:, 0]
    if len(probes) <= _NEAREST:
        return False
    expected = 1 - len(probes) / len(sample)
    probes = probes[:: math.ceil(len(probes) / _PROBES)]
    deviation = math.sqrt((expected * (1 - expected) + 1 / len(probes)) / len(probes))
    found = float(_earlier_neighbours(sample.x, probes, fresh).mean())
    return found < expected - _DEVIATIONS * deviation


def has_new_topic(sample: Sample, atlas: Atlas, generator: Generator) -> bool:
    """Return whether some of the rows that fit no cluster are like each other."""
    rows = Rows.of(sample.x[sample.stray], sample.weight[sample.stray])
    distance = atlas.nearest(rows)[1]
    return len(grouped_strays(rows, rows.arange(len(rows)), distance, generator)) > 0


def add_topics(
    sample: Sample, fresh: Tensor, atlas: Atlas, mass: Tensor, batch: Rows, generator: Generator
) -> Found | None:
    """Add components for the new clusters among the ``fresh`` rows [M], and label the batch.

    Return None if there is no such cluster. The others stay as they are, but lose their ids.
    """
    wanted = max(int(_CONTEXT * fresh.sum()), _LEAST_CONTEXT)
    earlier = (~fresh).nonzero()[:, 0]
    context = earlier[priority_sample(sample.weight[earlier], wanted, generator)[0]]
    local = fresh.index_fill(0, context, True).nonzero()[:, 0]
    x, weight, own = sample.x[local], sample.weight[local], fresh[local]
    partition = find_partition(x, weight, atlas.flat is None, generator)
    cluster, count = renumber(partition.labels[partition.node])

    probed = own & (rank_in_group(cluster.where(own, -1)) < _CLUSTER_PROBES)
    shares = _earlier_neighbours(sample.x, local[probed], fresh)
    probes = count_labels(cluster[probed], count)
    new = tally(cluster[probed], shares, count) < _NEW * len(earlier) / len(sample) * probes
    new &= probes > 1
    if not new.any():
        return None

    found = describe(x, weight, partition, 1, atlas.flat)
    found = found.select(new[found.owner].nonzero()[:, 0])
    share = float(weight[new[cluster]].sum() / sample.weight.sum())
    both = atlas.joined(replace(found, owner=found.owner + atlas.owner.max() + 1), share)
    component = both.nearest(Rows.of(x))[0]
    mass = torch.cat([mass, tally(component[own], weight[own], len(both))[len(atlas) :]])
    keep = (mass > 0).index_fill_(0, torch.arange(len(atlas), device=x.device), True)
    keep = keep.index_fill_(0, component, True).nonzero()[:, 0]
    both, component = both.select(keep), torch.searchsorted(keep, component)
    label = torch.searchsorted(atlas.owner.unique(), sample.label)
    classes = cluster_classes(label, sample.known, len(both))
    grown, levels = build_atlas(both, x, partition, component, mass[keep], classes, generator)
    label[local[own]] = grown.owner[component[own]]
    sample = sample.replace(label=label, stray=torch.zeros_like(fresh))
    return Found(grown, levels, sample, mass[keep], *grown.nearest(batch))
