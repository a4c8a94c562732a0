"""Reclustering a head's sample of rows, and fitting the result into its fixed slots."""

import math
from dataclasses import dataclass, replace
from typing import TypeGuard

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .. import nn
from .._core.draws import Streams
from .._core.groups import count_labels, renumber
from .._core.indices import arange_like, flatnonzero
from .._core.vectors import direction
from .._inference.context import FitContext
from .._inference.copies import distinct
from .._inference.dp.chain import start_chain
from .._inference.dp.merges import sweep_and_merge
from .._inference.embeddings.bounds import Bounds
from .._inference.embeddings.fitting import cluster_vectors
from .._inference.embeddings.labeller import derive, leaves
from .._inference.graph.components import Components
from .._inference.graph.known import cluster_classes
from .._inference.kmeans import lloyd
from .._inference.passes import fit_labels
from .._inference.seeding import Shard
from ..cluster import EmbeddingClustering
from ..data import Directions, Rows
from ..families import ClusterModel, Family, VMFFamily, VMFModel
from ..special import vmf_concentration
from ._density import density_table, fitted_density, sampled_clusters
from ._distil import distil
from ._slots import Plan

_ROWS_PER_PARAMETER = 2
_FOLLOWING_STEPS = 10  # A budget for speed.


@dataclass(frozen=True)
class Clusters:
    """M ``components``, each with its ``owner`` among K clusters; the first K own themselves."""

    components: nn.DistributionModule
    owner: Tensor
    log_weights: Tensor
    found: int = 0  # The number of clusters, before they were joined to fit into the slots.
    density: Tensor | None = None

    @classmethod
    def single(cls, components: nn.DistributionModule, log_weights: Tensor) -> "Clusters":
        """Return clusters of one component each."""
        own = arange_like(log_weights)
        return cls(components, own, log_weights)

    @classmethod
    def distilled(
        cls, fine: Components, x: Tensor, component: Tensor, labels: Tensor, count: int, room: int
    ) -> "Clusters":
        """Return what :func:`distil` makes of these arguments."""
        params, owner, log_weights = distil(fine, x, component, labels, count, room)
        return cls(fine.model.module(params), owner, log_weights)

    @classmethod
    def of_mixture(cls, mixture: nn.Mixture, room: int) -> "Clusters":
        """Return a fitted mixture's components as clusters."""
        parts = mixture.components
        clusters = cls.single(parts, mixture.logits.data)
        if not isinstance(parts, nn.VonMisesFisher):
            return clusters
        density = density_table(parts.loc, parts.concentration, clusters.log_weights, room)
        return replace(clusters, density=density.detach())

    @classmethod
    def of_embeddings(cls, estimator: EmbeddingClustering, room: int, seed: int) -> "Clusters":
        """Return an estimator's clusters, drawn with at most ``room`` components."""
        fine = estimator._labeller.atlas
        rows = Rows.of(estimator._with_rows().sample.x)
        component = fine.nearest(rows)[0]
        labels = fine.owner[component]
        clusters = cls.distilled(
            fine, rows.read(slice(None)), component, labels, estimator.n_clusters_, room
        )
        context = FitContext(rows, Streams(seed, rows.device), max_clusters=room)
        return replace(clusters, density=fitted_density(context, VMFFamily().bind(rows), labels))

    def placed(self, slots: Tensor, parents: Tensor, capacity: int) -> Plan:
        """Put the clusters in ``slots`` [K], and their other components in the last free ones."""
        free = flatnonzero(slots.new_ones(capacity).index_fill_(0, slots, 0)).flip(0)
        values = {
            f"components.{k}": v.data for k, v in self.components.named_parameters(recurse=False)
        }
        return Plan(
            {**values, "logits": self.log_weights[self.owner]},
            torch.cat([slots, free[: len(self.owner) - len(slots)]]),
            slots[self.owner],
            parents[self.owner],
            self.found,
            self.density,
        )


def _joined(context: FitContext, model: ClusterModel, labels: Tensor) -> Tensor:
    """Join the pieces of a long cluster that one component describes, if rows suffice to tell."""
    count = int(labels.max()) + 1
    if len(labels) < _ROWS_PER_PARAMETER * count * (model.n_parameters or math.inf):
        return labels
    chain = start_chain(context, model, labels, count, 1.0)
    while len(chain := sweep_and_merge(context, chain)) < count:
        labels = chain.labels
        count = len(chain)
    return labels


def _distils(model: ClusterModel) -> TypeGuard[VMFModel]:
    return isinstance(model, VMFModel) and model.uniform and not model.precision.known


def _fitted(context: FitContext, model: ClusterModel, labels: Tensor) -> Clusters:
    """Return one component for each label."""
    stats, params = fit_labels(context, model, labels, int(labels.max()) + 1)
    model = model.update_prior(stats, params, context.streams.shared)
    components = model.module(model.estimate(stats, params))
    return Clusters.single(components, stats.weight.log().log_softmax(0))


def _from_graph(
    context: FitContext, model: ClusterModel, spherical: bool, known: Tensor, bounds: Bounds | None
) -> tuple[Clusters, Tensor]:
    """Return the clusters that ``EmbeddingClustering`` finds, joined to fit into the slots."""
    room = context.max_clusters
    x = context.rows.collect(lambda _, x: model.features(x))
    state = cluster_vectors(x, spherical, context.streams.shared, known, bounds)
    fine = derive(state)[0].atlas
    if len(state) > room:
        fine = replace(fine, owner=fine.tree.cut(room))
    component = leaves(state).placed.leaf
    labels = fine.owner[component]
    if _distils(model):
        clusters = Clusters.distilled(fine, x, component, labels, min(len(state), room), room)
    else:
        labels = labels if bounds or (known >= 0).any() else _joined(context, model, labels)
        clusters = _fitted(context, model, labels)
    return replace(clusters, found=len(state)), labels


def _followed(
    context: FitContext, model: ClusterModel, spherical: bool, old: Tensor
) -> tuple[Clusters, Tensor]:
    """Return the ``old`` clusters after some steps of k-means.

    vMF clusters share one concentration, or the widest would take more loose rows at each update.
    """
    points = Shard(context.rows, model.features)
    labels, count = renumber(old)
    first = direction(points.sums(labels[None], count)[0]) if spherical else None
    labels, count = renumber(lloyd(points, labels[None], count, _FOLLOWING_STEPS, first)[0][0])
    if not _distils(model):
        return _fitted(context, model, labels), labels
    (sums,), (sizes,) = points.sums(labels[None], count)
    resultant = sums.norm(dim=1).sum() / sizes.sum()
    kappa = vmf_concentration(sums.shape[1], resultant, model.precision.limit / 10)
    components = model.module(model.params(direction(sums), kappa.expand(count)))
    return Clusters.single(components, sizes.log().log_softmax(0)), labels


def _from_sampler(context: FitContext, model: ClusterModel, old: Tensor) -> tuple[Clusters, Tensor]:
    model, params, log_weights, labels = sampled_clusters(context, model, old)
    return Clusters.single(model.module(params), log_weights.log_softmax(0)), labels


def recluster(
    rows: Rows,
    old: Tensor,
    known: Tensor,
    family: Family,
    temperature: float | None,
    capacity: int,
    seed: int,
    bounds: Bounds | None = None,
    search: bool = True,
) -> Plan:
    """Cluster checked rows that are in the slots ``old`` [N], and have ``known`` classes [N].

    With no ``search`` the old clusters stay, if they are several and nothing speaks against them.
    """
    model = family.bind(rows)
    # Encoded rows have no units, so one tolerance tells their copies.
    first, group = distinct(model.encode(rows))
    old = old[first]
    known = cluster_classes(group, known, len(first))
    if len(first) < len(rows):
        model = family.bind(Rows.of(rows.read(first)))
    rows = model.encode(Rows.of(rows.read(first)))
    context = FitContext(rows, Streams(seed, rows.device), 1 / (temperature or 1), capacity)
    spherical = isinstance(family.space(), Directions)
    if temperature is not None:
        clusters, labels = _from_sampler(context, model, old)
    elif search or (old == old[0]).all() or (known >= 0).any():
        clusters, labels = _from_graph(context, model, spherical, known, bounds)
    else:
        clusters, labels = _followed(context, model, spherical, old)
        if bounds and not bounds.allow(count_labels(labels, len(clusters.log_weights))):
            clusters, labels = _from_graph(context, model, spherical, known, bounds)

    # A cluster keeps the slot with which it shares most rows, so that ids last.
    count = len(clusters.log_weights)
    shared = count_labels(labels * capacity + old, count * capacity).view(count, capacity)
    preference = shared - 1e-6 * rows.arange(capacity)
    slots = linear_sum_assignment(preference.cpu().numpy(), maximize=True)[1]
    if temperature is None and isinstance(model, VMFModel):
        clusters = replace(clusters, density=fitted_density(context, model, labels))
    return clusters.placed(torch.as_tensor(slots, device=rows.device), shared.argmax(1), capacity)
