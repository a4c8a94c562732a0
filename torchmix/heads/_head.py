"""A mixture layer whose number of clusters changes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, cast

import torch
import torch.distributed as dist
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn
from torch.optim import Optimizer

from .._core.arguments import check_integer, check_number, warn
from .._core.devices import to_home, to_working, working_device
from .._core.precision import full_precision, numerical, promote
from .._core.team import Team
from .._core.torch_internals import exportable, is_exporting, is_sharded, is_traced
from .._core.vectors import log_total
from .._storage.migrations import Fields, migration
from .._storage.registry import pickled_as, storable
from ..cluster import EmbeddingClustering
from ..data import Points, Rows, read_classes, read_table
from ..families import Family, as_family, bind_checked
from ._reservoir import Reservoir
from ._restructure import Clusters, recluster
from ._slots import MASKED, Plan, by_cluster, hand_down_moments, shared_weights

# Where a component has more numbers than this, skipping the free slots is worth a wait.
_LARGE_COMPONENT = 2**13
_HALF = torch.float16, torch.bfloat16


@exportable("torchmix.HeadOutput")
@pickled_as("HeadOutput")
class HeadOutput(NamedTuple):
    """``responsibilities`` and ``log_joint`` are [..., max_clusters], and ``labels`` [...].

    ``loss`` is the mean negative log-likelihood for each coordinate of a row.
    """

    responsibilities: Tensor
    loss: Tensor
    labels: Tensor
    log_joint: Tensor


@storable("ClusteringHead")
class ClusteringHead(nn.Module):
    """A mixture on top of a network, which starts with one cluster and splits and merges.

    It has ``max_clusters`` slots, of which ``active`` marks those in use, so no shape ever
    changes. Labels are slots. Free slots lend further components to vMF clusters that one would
    describe badly. In training mode it keeps a sample of the rows that it sees; call
    :meth:`update` after each epoch to recluster them. In a half-precision model it stays float32.

    Args:
        dim: the length of a row or, for the SPD family, the size of a matrix.
        family: a :class:`~torchmix.families.Family` or its name.
        max_clusters: the number of slots.
        temperature: None finds clusters as ``EmbeddingClustering`` does. A number runs the
            split/merge moves of ``DPMixture`` at that temperature.
        memory: the rows in the sample, on each rank.
        random_state: the seed of the first parameters, and of every update.

    Attributes:
        components: a module of batch shape [max_clusters], with each cluster's centre in its slot.
        logits: [max_clusters], of the clusters' weights.
        active: [max_clusters], true for the slots that are clusters.
        owner: [max_clusters], the cluster that each slot is lent to, or the slot itself.

    >>> head = ClusteringHead(8, max_clusters=16)
    >>> output = head(torch.eye(8)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 8))
    >>> output.loss.backward()
    >>> head.update()
    3
    """

    owner: Tensor
    last_sample: Tensor

    def __init__(
        self,
        dim: int,
        family: str | Family = "vmf",
        max_clusters: int = 256,
        *,
        temperature: float | None = None,
        memory: int = 16384,
        random_state: int = 0,
    ) -> None:
        super().__init__()
        self.family = as_family(family)
        self._space = space = self.family.space().for_shape((dim,))
        check_integer("dim", dim, 1 if isinstance(space, Points) else 3 - space.ndim)
        check_integer("max_clusters", max_clusters)
        check_integer("memory", memory, 16)
        check_integer("random_state", random_state, 0)
        check_number("temperature", temperature, optional=True)
        self.dim, self.max_clusters = dim, max_clusters
        self.temperature, self.random_state = temperature, random_state
        self._reservoir = Reservoir(memory, (dim,) * space.ndim)

        # Every slot holds a valid, broad cluster, from rows that stand in for the data.
        generator = torch.Generator("cpu").manual_seed(random_state)
        shape = max(max_clusters, 32), *self._reservoir.shape
        noise = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        rows = Rows.of(space.from_noise(noise))
        model = bind_checked(self.family, rows)
        self.components = model.module(
            model.start(model.encode(rows).read(slice(max_clusters)))
        ).float()
        self.logits = nn.Parameter(noise.new_zeros(max_clusters))
        # Weight averaging subtracts buffers, which torch refuses to do with booleans.
        self._buffers["active"] = (rows.arange(max_clusters) == 0).to(torch.uint8)
        self.register_buffer("last_sample", rows.zeros(dtype=torch.long))
        self.register_buffer("owner", rows.arange(max_clusters))

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, max_clusters: int = 256, **options: Any
    ) -> Self:
        """Return a head that starts with a fitted estimator's clusters, under the same labels."""
        check_is_fitted(estimator)
        if not hasattr(estimator, "_as_mixture"):
            raise TypeError(f"a head can't start from a {type(estimator).__name__}")
        family, mixture = estimator._as_mixture()
        count = len(mixture.logits)
        if count > max_clusters:
            raise ValueError(
                f"the estimator has {count} clusters, more than max_clusters={max_clusters}"
            )
        head = cls(estimator.n_features_in_, family, max_clusters, **options)
        clusters = Clusters.single(mixture.components, mixture.logits.data)
        if isinstance(estimator, EmbeddingClustering):
            fine, x = estimator._state.atlas, estimator._state.sample.x
            component = fine.nearest(Rows.of(x))[0]
            clusters = Clusters.distilled(
                fine, x, component, fine.owner[component], count, max_clusters
            )
        slots = torch.arange(count, device=mixture.logits.device)
        head.to(slots.device)._install(clusters.placed(slots, slots, max_clusters), ())
        return head

    @property
    def _mask(self) -> Tensor:
        return cast(Tensor, self._buffers["active"])

    @property
    def active(self) -> Tensor:
        """Whether each slot is a cluster."""
        return self._mask != 0 if is_traced() else self._mask.view(torch.bool)

    @property
    def n_clusters(self) -> int:
        """The number of slots that are clusters."""
        return int(self.active.sum())

    def _slotted(self) -> dict[str, Tensor]:
        """Return the parameters that have a row for each slot, as a curvature has not."""
        return {
            "logits": self.logits,
            **dict(self.components.named_parameters("components", False)),
        }

    def _terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return rows' log joint densities [N, M] with components, and those' clusters [M]."""
        active, components, x = self.active, self.components, to_working(x)
        slots = torch.arange(self.max_clusters, device=active.device)
        owner = torch.where(active, slots, self.owner)
        log_weights = shared_weights(self.logits.masked_fill(~active, MASKED).log_softmax(0), owner)
        # Eigenvalues of matrices wait for the device in any case.
        costly = (
            x.ndim > 2 or max(p[0].numel() for p in self._slotted().values()) > _LARGE_COMPONENT
        )
        if (costly and not is_traced()) or x.device != slots.device:
            slots = active[owner].nonzero()[:, 0]
            components = components._select(slots, x.device)
            owner, log_weights = owner[slots], log_weights[slots]
        with full_precision(x):
            return to_home(components.log_prob(x.unsqueeze(1)), slots.device) + log_weights, owner

    def forward(
        self, x: Tensor, observe: bool | None = None, known: Tensor | None = None
    ) -> HeadOutput:
        """Score rows [N, D] or tokens [B, N, D].

        They join the sample if ``observe``, which by default is ``training``. ``known`` has an
        integer for each: its class, which then becomes one cluster, or −1.
        """
        shape = self._reservoir.shape
        if x.ndim <= len(shape) or x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"expected a batch of shape [N, ..., *{list(shape)}], got {list(x.shape)}"
            )
        leading, x = x.shape[: -len(shape)], promote(x).flatten(0, -1 - len(shape))
        if known is not None:
            self._check_known(known, leading)
        if (self.training if observe is None else observe) and not is_exporting():
            self._reservoir.add(x.detach(), None if known is None else known.flatten())
        terms, owner = self._terms(self._space.shrunk(x))
        loss = -log_total(terms).mean() / torch.Size(shape).numel()
        log_joint = by_cluster(terms, owner, self.max_clusters).reshape(*leading, self.max_clusters)
        return HeadOutput(log_joint.softmax(-1), loss, log_joint.argmax(-1), log_joint)

    def _check_known(self, known: Tensor, shape: torch.Size) -> None:
        if known.shape != shape or known.is_floating_point() or known.dtype == torch.bool:
            raise ValueError(
                f"expected known to hold an integer for each row, shape {list(shape)}, got "
                f"{known.dtype} of shape {list(known.shape)}"
            )
        if self.temperature is not None:
            raise ValueError("known classes guide the neighbour graph; set temperature=None")

    def _check_whole(self) -> None:
        """Raise, on every rank alike and with no communication, if FSDP has the parameters."""
        if is_sharded(self.components):
            raise RuntimeError(
                "a ClusteringHead can't be updated while FSDP shards it. Leave it out, with "
                "fully_shard(model, ignored_params=set(head.parameters())) or "
                "FSDP(model, ignored_states=[head])"
            )

    @numerical
    def update(self, optimizers: Optimizer | Iterable[Optimizer] = ()) -> int:
        """Split and merge on the rows seen since the last update, and return the new K.

        Pass the optimizers that train the head, so that their moments follow the clusters. Under
        torch.distributed, call it on every rank. It waits while the sample is under half the
        size of the last one, as after a part of an epoch.
        """
        self._check_whole()
        team, host = Team(dist.is_available() and dist.is_initialized()), torch.device("cpu")
        sample, known = map(torch.cat, zip(*team.gather(self._reservoir.sample(host)), strict=True))
        usual = min(int(self.last_sample), team.size * self._reservoir.capacity)
        if len(sample) < max(2, usual // 2):
            return self.n_clusters
        self._reservoir.clear()
        plan = None
        with team.together():
            if team.rank == 0:  # One rank decides, so that rounding can't set them apart.
                plan = self._plan(sample, known).to(host)
        self._install(
            cast(Plan, team.gather(plan)[0]).to(self.owner.device),
            [optimizers] if isinstance(optimizers, Optimizer) else list(optimizers),
        )
        self.last_sample.fill_(len(sample))
        if self.n_clusters == self.max_clusters > 1:
            warn(f"the head reached max_clusters={self.max_clusters}; raise it")
        return self.n_clusters

    def _plan(self, sample: Tensor, known: Tensor) -> Plan:
        device, slots = working_device(self.owner.device), self.max_clusters
        table = read_table(sample.to(device), self._space, name="the head's input")
        old = table.rows.collect(
            lambda _, x: by_cluster(*self._terms(x), slots).argmax(1).to(device),
            slots * sample[0].numel() // self.dim,
        )
        # Torch's losses mark an unknown class with −100.
        classes = read_classes(known.clamp_min(-1), table)[0]
        settings = self.family, self.temperature, slots, self.random_state
        return recluster(table.rows, old, classes, *settings)

    @torch.no_grad()
    def _install(self, plan: Plan, optimizers: Iterable[Optimizer]) -> None:
        """Write in place, so that optimizers and DistributedDataParallel keep their references."""
        for name, parameter in self._slotted().items():
            parameter.index_put_((plan.slots,), plan.values[name].to(parameter.dtype))
            for optimizer in optimizers:
                hand_down_moments(optimizer, parameter, plan)
        torch.arange(self.max_clusters, out=self.owner, device=self.owner.device)
        self.owner.index_put_((plan.slots,), plan.owner)
        self._mask.fill_(0).index_fill_(0, plan.owner, 1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def unrounded(value: Tensor) -> Tensor:
            result = fn(value)
            return value.to(result.device, torch.float32) if result.dtype in _HALF else result

        return super()._apply(unrounded, recurse)

    # The sample grows, so it travels in a state dict's metadata and not among its tensors.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._reservoir.store is not None and hasattr(destination, "_metadata"):
            rows, known = self._reservoir.sample(torch.device("cpu"))
            destination._metadata[prefix[:-1]]["sample"] = rows, known, int(self._reservoir.seen)

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        sample = metadata.get("sample")
        if (packed := state.pop(f"{prefix}_extra_state", None)) is not None:  # From release 0.1.
            sample = packed[1:].view(-1, *self._reservoir.shape).float(), None, int(packed[0])
        if (active := state.get(f"{prefix}active")) is not None:
            state[f"{prefix}active"] = active.to(torch.uint8)
            state.setdefault(f"{prefix}owner", torch.arange(len(active), device=active.device))
            self._reservoir.clear()
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        if sample is not None:
            self._reservoir.restore(*sample)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}, max_clusters={self.max_clusters}"


@migration("ClusteringHead", 1)
def _with_one_component_each(fields: Fields) -> Fields:
    active = fields["_buffers"]["active"]
    added = {
        "active": active.to(torch.uint8),
        "owner": torch.arange(len(active), device=active.device),
    }
    return {
        **fields,
        "_buffers": {**fields["_buffers"], **added},
        "_space": fields["family"].space(),
    }
