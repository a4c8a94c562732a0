"""Taking in the known classes of a later batch, with no change far from its rows."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_means, renumber, tally
from ...data import Rows
from ..graph.known import cluster_classes, commonest
from .edits import joined, promised
from .fitting import class_clusters
from .labelling import honouring, match
from .state import Clustering
from .votes import Known


def with_promises_kept(state: Clustering) -> Clustering:
    """Add exceptions for the known and edited rows that new components would take."""
    sample = state.sample
    bound = sample[promised(sample) | ((sample.known >= 0) & (sample.label >= 0))]
    rows, sure = Rows.of(bound.x), bound.known >= 0
    return replace(
        state, exceptions=honouring(state.atlas, state.exceptions, rows, bound.label, sure)
    )


def _claims(state: Clustering, labels: Tensor, classes: Tensor) -> tuple[Clustering, Tensor]:
    """Let clusters of no class take the class of most of the new rows in them.

    Return the state, and the cluster of each row's class, or −1 if that has none yet.
    """
    ids, home = len(state), class_clusters(state.sample, classes)
    claim = cluster_classes(labels, classes, ids).where(state.classes() < 0, -1)
    claims = claim[labels] == classes
    kind, count = renumber(classes)
    home = home.where(home >= 0, commonest(kind, labels.where(claims, -1), claims, count)[kind])
    # One label may be wrong, so it takes two and a majority to join a cluster to a class's.
    support = tally(labels, claims, ids)
    joins = (support > 1) & (2 * support > count_labels(labels, ids)) & ~state.edited()
    own = torch.arange(ids, device=labels.device)
    into = commonest(labels, home.where(claims, -1), claims, ids).where(joins, own)
    return (state if torch.equal(into, own) else joined(state, into)), home


def _founded(
    state: Clustering, x: Tensor, classes: Tensor, component: Tensor, home: Tensor
) -> tuple[Clustering, Tensor]:
    """Give each class with no ``home`` an id, a component, and its host's components nearest to it.

    Return the state, and the cluster of each row's class.
    """
    atlas, sample, new = state.atlas, state.sample, (home < 0).nonzero()[:, 0]
    kind, count = renumber(classes[new])
    sibling = commonest(kind, component[new], torch.ones_like(kind), count)
    host, means = atlas.owner[sibling], group_means(x[new], kind, count)[0].double()
    state, ids = state.with_children(host)
    told = ((sample.known >= 0) & (sample.label >= 0)).nonzero()[:, 0]
    home = home.index_copy(0, new, ids[kind])
    x, labels = (
        torch.cat([sample.x[told], x.to(sample.x.dtype)]),
        torch.cat([sample.label[told], home]),
    )
    theirs, examples = group_means(x, labels, len(state))
    loc, owner = atlas.params.loc, atlas.owner
    if not atlas.flat:
        means, theirs = (torch.nn.functional.normalize(v) for v in (means, theirs))
    distance, best = torch.cdist(loc, means).masked_fill_(owner[:, None] != host, torch.inf).min(1)
    rival = torch.linalg.vector_norm(loc - theirs[owner], dim=1)
    taken = (distance < rival) & (examples > 0)[owner] & ~state.edited()[owner]
    # The host keeps the component that is most its own.
    closest = rival.new_zeros(len(state)).scatter_reduce_(
        0, owner, rival, "amin", include_self=False
    )
    owner = owner.where(~taken | (rival == closest[owner]), ids[best])
    components = replace(atlas, owner=owner).with_sibling(sibling, means, ids)
    mass = torch.cat([state.mass, count_labels(kind, count)])
    state = with_promises_kept(state.with_components(components, mass))
    near = torch.isin(sample.label, host).nonzero()[:, 0]
    return state.relabelled(near), home


def admit(state: Clustering, rows: Rows, known: Known) -> Clustering:
    """Give the known ``rows`` of a batch their classes. The sample has not yet joined them."""
    placed, classes = state.place(rows), known.classes
    state, home = _claims(state, state.atlas.owner[placed.component], classes)
    if (home < 0).any():
        state, home = _founded(state, rows.read(slice(None)), classes, placed.component, home)
    # What the user says now replaces what they said of the same rows before.
    stale = match(state.atlas, placed, state.exceptions.sketch) >= 0
    exceptions = honouring(state.atlas, state.exceptions[~stale], rows, home, home >= 0)
    return replace(state, exceptions=exceptions)
