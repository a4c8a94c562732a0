"""A fine vMF mixture on the raw rows, whose components are grouped into clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_sum, paired_dot, tally
from ..._core.vectors import direction, unit
from ..._storage.registry import storable
from ...data import Rows
from ...families import VMFModel, VMFParams
from ...special import vmf_concentration
from ..passes import assign, log_joint
from .topics import Topics
from .tree import Tree, link

# A cluster found on old and new rows together is a new topic only if founders make up less than
# this part of their share of all rows, and it holds less than this part of any cluster's founders.
_FEW_FOUNDERS = 0.2


@storable("Atlas")
@dataclass(frozen=True)
class Atlas:
    """Components with their ``owner`` clusters, which are one level of ``tree``.

    ``power`` tempers the components' log-densities into calibrated cluster probabilities.
    """

    model: VMFModel
    params: VMFParams
    log_weights: Tensor
    owner: Tensor
    tree: Tree
    power: float = 1.0

    def nearest(self, rows: Rows) -> Tensor:
        """Return each row's likeliest component."""
        return assign(rows, self.model, self.params, self.log_weights)[0]

    def cluster_logits(self, x: Tensor) -> Tensor:
        """Return the log joint density of each row with each cluster's best component."""
        logits = log_joint(self.model, x, self.params, self.log_weights)
        best = logits.new_full((len(x), len(self.tree)), -torch.inf)
        return best.scatter_reduce_(1, self.owner.expand_as(logits), logits, "amax")


def _renumber(major: Tensor, minor: Tensor) -> Tensor:
    return (major * (minor.max() + 1) + minor).unique(return_inverse=True)[1]


def _components(
    rows: Rows, model: VMFModel, topics: Topics, cluster: Tensor, least: int
) -> tuple[VMFParams, Tensor, Tensor]:
    """Return the parameters, log weights and owners of the parts of components in each cluster."""
    x = rows.read(slice(None))
    part, atom = _renumber(cluster, topics.component), _renumber(cluster, topics.atom)
    parts, atoms = int(part.max()) + 1, int(atom.max()) + 1
    owner = cluster.new_zeros(parts).scatter_(0, part, cluster)
    parent = cluster.new_zeros(parts).scatter_(0, part, atom)
    size, atom_size = count_labels(part, parts), count_labels(atom, atoms)

    # The parts of an atom differ mostly by chance: they share a spread and a weight, and their
    # means are pulled halfway together.
    means = group_sum(x, part, None, parts) / size[:, None]
    means = (means + (group_sum(x, atom, None, atoms) / atom_size[:, None])[parent]) / 2
    # Leave each row out of its own mean, or small components would look far too tight.
    own = ((1 / size + 1 / atom_size[parent]) / 2)[part]
    along = rows.collect(lambda at, chunk: paired_dot(chunk, means, part[at])).double()
    rest = (means.square().sum(1)[part] - 2 * own * along + own**2).clamp_min(1e-30).sqrt()
    counted = (atom_size > 1)[atom].double()
    cosine = ((along - own) / rest).clamp(-1, 1) * counted
    typical = (cosine.sum() + 1e-9) / (counted.sum() + 1e-9)
    resultant = (tally(atom, cosine, atoms) + 10 * typical) / (tally(atom, counted, atoms) + 10)
    kappa = vmf_concentration(x.shape[1], resultant.clamp_min(1e-3), model.precision.limit / 10)

    largest = size.new_zeros(int(cluster.max()) + 1).scatter_reduce_(0, owner, size, "amax")
    # A part of one or two rows would make outliers look typical; keep it only if it is needed.
    enough = min(3, int(size.sort(descending=True).values[: 3 * least - 2][-1]))
    keep = (size >= largest[owner].clamp_max(enough)).nonzero()[:, 0]
    parent = parent[keep]
    weight = tally(atom, rows.weights(), atoms) / count_labels(parent, atoms)
    return model.params(direction(means[keep]), kappa[parent]), weight[parent].log(), owner[keep]


def _calibrate(atlas: Atlas, rows: Rows, topics: Topics, labels: Tensor) -> float:
    """Return the power under which a row's probabilities best predict its neighbours' clusters."""
    some = slice(None, None, max(1, len(rows) // 1000))
    logits = atlas.cluster_logits(rows.read(slice(None))[some])[:, : int(atlas.owner.max()) + 1]
    theirs, strength = labels[topics.graph.neighbours[some]], topics.graph.strength[some]
    powers = [2 ** (-step / 2) for step in range(30)]
    # The floor forgives a stray link, as from a cluster with fewer rows than neighbours.
    fits = [
        ((logits * power).softmax(1).gather(1, theirs).add(1e-3).log() * strength).sum()
        for power in powers
    ]
    return powers[int(torch.stack(fits).argmax())]


def build_atlas(
    rows: Rows, model: VMFModel, topics: Topics, cluster: Tensor, lasting: bool, least: int = 1
) -> Atlas:
    """Describe clusters of rows by a mixture. Unless ids are ``lasting``, some may vanish.

    There are components for ``least`` clusters, if the rows allow.
    """
    params, log_weights, owner = _components(rows, model, topics, cluster, least)
    component = assign(rows, model, params, log_weights)[0]
    keep = count_labels(component, len(params)) > 0
    if lasting:
        keep |= tally(owner, keep, len(owner))[owner] == 0
    params, log_weights, component = (
        params[keep],
        log_weights[keep].log_softmax(0),
        (keep.cumsum(0) - 1)[component],
    )
    owner = owner[keep].unique(return_inverse=True)[1]
    centres = unit(group_sum(topics.smoothed, component, None, len(params)))
    atlas = Atlas(
        model,
        params,
        log_weights,
        owner,
        link(topics.graph.links(component, len(params)), centres, owner),
    )
    return Atlas(
        model,
        params,
        log_weights,
        owner,
        atlas.tree,
        _calibrate(atlas, rows, topics, owner[component]),
    )


def open_new_topics(
    found: Tensor, labels: Tensor, founder: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Give new ids, from ``count`` on, to the clusters in ``found`` that founders don't explain.

    ``labels`` are the lasting ids, and a row is a ``founder`` if it was there when its cluster
    opened. Returns both, updated.
    """
    size = int(found.max()) + 1
    founders = tally(found * count + labels, founder, size * count).view(size, count)
    share = founders.sum(1) / count_labels(found, size)
    held = (founders / founders.sum(0).clamp_min(1)).amax(1)
    new = (share < _FEW_FOUNDERS * founder.double().mean()) & (held < _FEW_FOUNDERS)
    moves = new[found] & ~founder
    return torch.where(moves, count - 1 + new.cumsum(0)[found], labels), founder | moves
