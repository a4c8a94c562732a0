"""Finding clusters of any shape among embeddings, from a fine mixture and a neighbour graph."""

import math
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ..._core.draws import Streams
from ..._core.groups import count_labels, group_sum, tally
from ..._core.vectors import unit
from ...data import Rows
from ...families import ClusterModel, VMFFamily, VMFParams, leading_axes
from ..context import FitContext
from ..dp.chain import Chain, start_chain
from ..dp.merges import redraw_labels, refit_sweep
from ..dp.splits import Cut, propose_splits
from .neighbours import Graph, neighbour_graph
from .tree import Tree, link

_AXES = 64
_ROWS_PER_COMPONENT, _COMPONENTS = 5, 600
# The share of a cluster label's entropy that neighbours must have in common for it to pay.
_PRICE = 0.73
# In a vote, the weight of the cosine to a cluster's mean, beside the share of links into it.
_MEAN_VOTE = 0.5
_COHESION = 0.7
_SHARP = 1e5


@dataclass(frozen=True)
class Topics:
    """Each row's fine ``component``, its ``atom`` and its ``cluster``, and the rows' graph.

    An atom is a set of components that one cluster of the family explains better than several.
    """

    component: Tensor
    atom: Tensor
    cluster: Tensor
    graph: Graph
    smoothed: Tensor


def reduce(z: Tensor) -> Tensor:
    """Return features centred, on their leading axes, at unit length."""
    z = z - z.mean(0)
    if z.shape[1] > _AXES:
        z = z @ leading_axes(Rows.of(z), _AXES).to(z.dtype)
    # A constant coordinate keeps the distance from the centre, which matters in low dimension.
    height = 0.15 * z.square().sum(1).mean().sqrt().clamp_min(1e-30)
    return unit(torch.cat([z, height.expand(len(z), 1)], 1)).float()


def _components(z: Tensor, count: int, streams: Streams, rounds: int, sweeps: int) -> Chain:
    """Run the sampler from ``count`` clusters at random rows; three rounds double them."""
    context = FitContext(Rows.of(z), streams, max_clusters=3 * count // 2)
    centres = z[torch.randperm(len(z), generator=streams.shared, device=z.device)[:count]]
    labels = context.rows.collect(lambda _, x: (x @ centres.mT).argmax(1), count)
    # One very high concentration keeps the components small, and alike in extent.
    chain = start_chain(context, VMFFamily(_SHARP).bind(context.rows), labels, count, 1.0)
    for _ in range(rounds):
        chain = redraw_labels(
            context, chain, *propose_splits(context, chain, Cut.PRINCIPAL, depth=1)
        )[0]
        chain = refit_sweep(context, chain)[0]
        context = replace(context, max_clusters=context.max_clusters + count // 4)
    for _ in range(sweeps):
        chain = refit_sweep(context, chain)[0]
    return chain


def _atoms(context: FitContext, model: ClusterModel, component: Tensor, tree: Tree) -> Tensor:
    """Return each component's atom: the cut of the tree with the highest posterior."""
    chain = start_chain(context, model, component, len(tree), 1.0)
    for _ in range(2):  # Learn the typical spread, without which small clusters would never pay.
        model = model.update_prior(
            chain.stats, model.estimate(chain.stats, chain.params), context.streams.shared
        )
    joins, size = tree.joins.tolist(), len(tree)
    node, children, depth = list(range(size)), [], [0] * size
    for i, j in joins:
        children.append((node[i], node[j]))
        depth.append(1 + max(depth[node[i]], depth[node[j]]))
        node[i] = size + len(children) - 1
    pairs = torch.tensor(children, dtype=torch.long, device=component.device).view(-1, 2)
    padding = torch.zeros_like(pairs[:, 0])
    stats, params = chain.stats.cat(chain.stats[padding]), chain.params.cat(chain.params[padding])
    heights = torch.tensor(depth[size:], device=component.device)
    for height in range(1, max(depth) + 1):
        new = (heights == height).nonzero()[:, 0]
        left, right = pairs[new].unbind(1)
        pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
        stats, params = stats.put(size + new, pooled), params.put(size + new, at)
    whole = (model.posterior(stats, params).log_evidence() + stats.weight.lgamma()).tolist()

    best = whole[:size]
    for number, (left_node, right_node) in enumerate(children, size):
        best.append(max(whole[number], best[left_node] + best[right_node]))
    atom = list(range(len(whole)))
    for number in range(len(whole) - 1, size - 1, -1):
        if atom[number] != number or best[number] == whole[number]:
            for child in children[number - size]:
                atom[child] = atom[number]
    return torch.tensor(atom[:size], device=component.device).unique(return_inverse=True)[1]


def price(tree: Tree) -> float:
    """Return the price of entropy, lowered where the graph is too noisy for any level to pay."""
    level = tree.modularity.argmax()
    shared = float(tree.information[level] / tree.entropy[level].clamp_min(1e-12))
    return min(_PRICE, shared)


def _relax(graph: Graph, smoothed: Tensor, cluster: Tensor) -> Tensor:
    """Move each row to the cluster that has most of its links and the nearest mean."""
    rows, count = Rows.of(smoothed), int(cluster.max()) + 1
    shares = graph.strength / graph.strength.sum(1, keepdim=True).clamp_min(1e-9)
    means = _MEAN_VOTE * unit(group_sum(smoothed, cluster, None, count)).float()
    # A handful of rows whose links mostly lead elsewhere is no cluster, and gets no votes.
    inner = tally(cluster, (shares * (cluster[graph.neighbours] == cluster[:, None])).sum(1), count)
    size = count_labels(cluster, count)
    barred = (size <= shares.shape[1]) & (inner <= _COHESION * size) & (size < size.max())

    def vote(part: slice, z: Tensor) -> Tensor:
        votes = (z @ means.mT).scatter_add_(
            1, cluster[graph.neighbours[part]], shares[part].float()
        )
        return votes.masked_fill_(barred, -math.inf).argmax(1)

    return rows.collect(vote, count)


def _relax_atoms(cluster: Tensor, links: Tensor, sums: Tensor) -> Tensor:
    """Do the same for whole atoms, whose inner links don't hold them in place."""
    count = int(cluster.max()) + 1
    outward = (links / links.sum(1, keepdim=True).clamp_min(1e-300)).fill_diagonal_(0)
    directions, parity = unit(sums), torch.arange(len(links), device=links.device) % 2
    for step in range(20):
        votes = group_sum(outward.mT, cluster, None, count).mT
        best = (
            votes + _MEAN_VOTE * directions @ unit(group_sum(sums, cluster, None, count)).mT
        ).argmax(1)
        # Half move at a time, or two neighbours would swap for ever.
        cluster = torch.where(parity == step % 2, best, cluster)
    return cluster


def find_topics(
    rows: Rows, model: ClusterModel, streams: Streams, least: int = 1, most: int = 2**31
) -> Topics:
    """Cluster distinct, encoded rows on one device, into at most ``most`` clusters.

    The components are fine enough for ``least`` clusters.
    """
    size = len(rows)
    z = reduce(rows.collect(lambda _, x: model.features(x)))
    if size == 1:
        zero = rows.zeros(1, dtype=torch.long)
        return Topics(zero, zero, zero, Graph(zero[None], z.new_ones(1, 1)), z)
    index = _components(z, math.ceil(1.5 * math.sqrt(size)), streams, rounds=0, sweeps=4)
    graph = neighbour_graph(z, cast(VMFParams, index.params).loc.float())
    smoothed = graph.smooth(z)
    wanted = max(min(size // _ROWS_PER_COMPONENT, _COMPONENTS), size // 20, 16, 4 * least)
    chain = _components(smoothed, min(size, wanted // 2), streams, rounds=3, sweeps=6)
    component = chain.labels
    tree = link(graph.links(component, len(chain)), cast(VMFParams, chain.params).loc)
    atom = _atoms(FitContext(rows, streams), model, component, tree)[component]

    count = int(atom.max()) + 1
    links, sums = graph.links(atom, count), group_sum(smoothed, atom, None, count)
    tree = link(links, unit(sums))
    # The evidence has ruled out one cluster if there are several atoms.
    level = 1 if count == 1 else 2 + int(tree.scores(price(tree))[1:].argmax())
    cluster, level = atom, min(level, most)
    if level < count:
        cluster = _relax_atoms(tree.cut(level), links, sums)[atom]
        for _ in range(4):
            cluster = _relax(graph, smoothed, cluster)
    return Topics(component, atom, cluster.unique(return_inverse=True)[1], graph, smoothed)
