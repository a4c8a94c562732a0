"""Clustering random parts of a graph, and what those runs agree on."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.groups import count_labels, renumber, tally
from ..._core.indices import arange_like
from ..graph.graph import Graph
from ..graph.known import find_partition, with_classes
from ..graph.linkage import Groups, groups_within
from ..graph.neighbours import repaired
from ..graph.partition import Partition

# Each further run clusters this share of the nodes.
_SHARE = 0.55
# Fewer rows make coarser clusters, so groups are joined only if under this share of runs part them.
_PARTED = 0.3
_CODE_COLUMNS = 128  # A budget for speed.


def _subgraph(graph: Graph, kept: Tensor, generator: Generator) -> Graph:
    """Return the graph of at least two ``kept`` nodes, with as little new search as can be."""
    own = arange_like(kept)
    listed = graph.neighbours[kept]
    index = kept.new_full((len(graph),), -1).index_copy_(0, kept, own)[listed.index]
    fields = {name: getattr(graph, name)[kept] for name in ("x", "weight", "members", "radius")}
    neighbours = repaired(listed.replace(index=index), index < 0, fields["x"], generator)
    return replace(graph, neighbours=neighbours, node=own, **fields)


def _run(partition: Partition, known: Tensor, generator: Generator) -> tuple[Tensor, int]:
    """Return labels [N] from a part of the nodes, and their number. The rest follow links."""
    order = torch.randperm(len(known), generator=generator, device=known.device)
    kept = order[: math.ceil(_SHARE * len(known))].sort().values
    graph = _subgraph(partition.graph, kept, generator)
    found = find_partition(graph, known[kept], generator).labels
    labels = torch.full_like(order, -1).index_copy_(0, kept, found)
    theirs = labels[partition.links.index]
    weight = partition.links.weight * (theirs >= 0)
    votes = ((theirs[:, :, None] == theirs[:, None, :]) * weight[:, None]).sum(2)
    voted = theirs.gather(1, votes.argmax(1, keepdim=True))[:, 0]
    return renumber(labels.where(labels >= 0, voted))[0], int(found.max()) + 1


def _agreed(runs: Tensor, generator: Generator) -> Tensor:
    """Return the groups of nodes that, by average linkage, share a cluster in most ``runs``.

    Each run's clusters get random codes, so that the squared distance between two nodes' codes is
    about the share of runs that part them. No N × N table is needed.
    """
    patterns, pattern = runs.unique(dim=0, return_inverse=True)
    width = max(_CODE_COLUMNS // runs.shape[1], 16)
    shape = runs.shape[1], int(runs.max()) + 1, width
    codes = torch.randn(shape, generator=generator, device=runs.device, dtype=torch.float32)
    codes = torch.nn.functional.normalize(codes, dim=2) / (2 * runs.shape[1]) ** 0.5
    x = codes[torch.arange(runs.shape[1], device=runs.device), patterns].flatten(1)
    size = count_labels(pattern, len(patterns)).float()
    return groups_within(Groups(x, torch.zeros_like(size), size), _PARTED, generator)[pattern]


def consensus(
    partition: Partition, known: Tensor, count: int, generator: Generator
) -> tuple[Partition, Tensor, list[int]]:
    """Return the consensus of so many runs, their labels [N, count], and their numbers of clusters.

    The partition is the first run, and the others share its neighbour search.
    """
    first = partition.labels, int(partition.labels.max()) + 1
    if len(partition.labels) == 1:
        return partition, partition.labels[:, None].repeat(1, count), [1]
    others = [_run(partition, known, generator) for _ in range(count - 1)]
    runs, counts = zip(first, *others, strict=True)
    table = torch.stack(runs, 1)
    agreed = _agreed(table, generator)
    # Nodes on which the runs disagree form crumbs, far smaller than the clusters that they were in.
    size, was = (count_labels(v, len(v))[v] for v in (agreed, partition.labels))
    crumbs = (size.square() < was) & (size < size.max())
    return with_classes(partition.voted(agreed, crumbs), known), table, list(counts)


def stability(labels: Tensor, runs: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the stability of each cluster [count] and row [n], from 0 to 1.

    For a row it is the mean share of its cluster that a run puts with it. For a cluster it is the
    mean Jaccard index with a run's best match (Hennig, 2007). Rows that are −1 count in neither.
    """
    weight = weight * (runs[:, 0] >= 0) * (labels >= 0)
    labels, size = labels.clamp_min(0), len(labels)
    sizes = tally(labels, weight, count)[labels].clamp_min(1e-300)
    clusters = sizes.new_zeros(count)
    rows = torch.zeros_like(sizes)
    for run in runs.unbind(1):
        run = renumber(run)[0]
        pair = renumber(labels * size + run)[0]
        both = tally(pair, weight, size)[pair]
        jaccard = both / (sizes + tally(run, weight, size)[run] - both)
        clusters += torch.zeros_like(clusters).scatter_reduce_(0, labels, jaccard, "amax")
        rows += both / sizes
    return (clusters / runs.shape[1]).clamp(0, 1), (rows * (weight > 0) / runs.shape[1]).clamp(0, 1)
