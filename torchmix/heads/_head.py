"""A mixture layer whose number of clusters changes."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self, cast

import torch
import torch.distributed as dist
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn
from torch.optim import Optimizer

from .._core.advice import ClusterLimitWarning, warn
from .._core.arguments import check_integer, check_number
from .._core.devices import to_home, to_working, working_device
from .._core.indices import flatnonzero
from .._core.linalg import eye_like
from .._core.migrations import migrate
from .._core.precision import full_precision, numerical, promote
from .._core.team import Team
from .._core.torch_internals import is_exporting, is_replica, is_sharded, is_traced
from .._core.vectors import log_total
from .._inference.embeddings.bounds import Bounds
from .._storage.registry import storable
from ..cluster import EmbeddingClustering, read_bounds
from ..data import Covariances, Directions, Points, Rows, read_classes, read_table
from ..distributions import MixtureLaw, mixture_of
from ..families import Family, VMFFamily, as_family, bind_checked
from ..nn import DistributionModule, Resettable
from ._calls import HeadOutput, check_known, read_mask
from ._density import density_law
from ._reservoir import Reservoir
from ._restructure import Clusters, recluster
from ._slots import MASKED, Plan, by_cluster, hand_down_moments, shared_weights

# Where a component has more numbers than this, skipping free slots is worth a synchronisation.
_LARGE_COMPONENT = 2**13
#: Where an epoch may never end, the callbacks update a head after so many steps.
ENDLESS_STEPS = 200
_HALF = torch.float16, torch.bfloat16


@storable("ClusteringHead")
class ClusteringHead(Resettable):
    """A mixture on top of a network, which starts with one cluster and splits and merges.

    It has ``max_clusters`` slots, of which ``active`` marks those in use, so no shape ever
    changes. Labels are slots. Free slots lend further components to vMF clusters that one would
    describe badly. In training mode it keeps a sample of the rows that it sees; call
    :meth:`update` after each epoch to recluster them. In a half-precision model it stays float32.

    Args:
        dim: the length of a row or, for the SPD family, the size of a matrix.
        family: a :class:`~torchmix.families.Family` or its name.
        max_clusters: the number of slots.
        n_clusters: the number of clusters that every update finds, or None to choose it.
        min_clusters, min_cluster_size, distance_threshold: as in ``EmbeddingClustering``. Sizes
            count the distinct rows of the sample.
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
    density: Tensor | None

    def __init__(
        self,
        dim: int,
        family: str | Family = "vmf",
        max_clusters: int = 256,
        *,
        n_clusters: int | None = None,
        min_clusters: int | None = None,
        min_cluster_size: int = 1,
        distance_threshold: float | None = None,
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
        self.dim = dim
        self.max_clusters = max_clusters
        self.temperature = temperature
        self.random_state = random_state
        self._reservoir = Reservoir(memory, (dim,) * space.ndim)

        self._limits: dict[str, float | None] = {
            "n_clusters": n_clusters,
            "min_clusters": min_clusters,
            "min_cluster_size": min_cluster_size,
            "distance_threshold": distance_threshold,
        }
        if self._bounds() and temperature is not None:
            raise ValueError("bounds choose a level of the neighbour graph; set temperature=None")

        with torch.device("cpu"):
            self.components, values = self._broad_components(), self._initial_values()
        self.logits = nn.Parameter(values["logits"])
        # Weight averaging subtracts buffers, which torch refuses to do with booleans.
        self._buffers["active"] = values["active"]
        self.register_buffer("last_sample", values["last_sample"])
        self.register_buffer("owner", values["owner"])
        self.register_buffer("density", values.get("density"))

    def _bounds(self, classes: int = 0) -> Bounds | None:
        """Return the user's bounds for rows of so many known classes, if there are any."""
        limits = [v for k, v in self._limits.items() if (k, v) != ("min_cluster_size", 1)]
        if all(limit is None for limit in limits):
            return None
        fixed = {"max_clusters": self.max_clusters, "n_runs": 1, "max_rows": None, "noise": False}
        return read_bounds(self._limits | fixed, classes, math.inf)

    def _broad_components(self) -> DistributionModule:
        """Return a valid cluster for every slot, from rows that stand in for the data."""
        generator = torch.Generator("cpu").manual_seed(self.random_state)
        shape = max(self.max_clusters, 32), *self._reservoir.shape
        noise = torch.randn(shape, generator=generator, dtype=torch.float32)
        rows = Rows.of(self._space.from_noise(noise))
        model = bind_checked(self.family, rows)
        return model.module(model.start(model.encode(rows).read(slice(self.max_clusters)))).float()

    def _initial_values(self) -> dict[str, Tensor]:
        slots = torch.arange(self.max_clusters)
        values = {
            "logits": torch.zeros(self.max_clusters, dtype=torch.float32),
            "active": (slots == 0).to(torch.uint8),
            "last_sample": torch.tensor(0),
            "owner": slots,
        }
        if isinstance(self.family, VMFFamily) and self.temperature is None:
            values["density"] = torch.zeros(self.max_clusters, self.dim + 1, dtype=torch.float32)
        return values

    def _after_loading(self) -> None:
        self._buffers["active"] = self._mask.to(torch.uint8)

    def reset_parameters(self) -> None:
        """Start again from one cluster and an empty sample, as after ``to_empty``."""
        super().reset_parameters()
        with torch.device("cpu"):
            self.components.load_state_dict(self._broad_components().state_dict())
        self._reservoir.clear()

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, max_clusters: int = 256, **options: Any
    ) -> Self:
        """Return a head that starts with a fitted estimator's clusters, under the same labels.

        Args:
            estimator: a fitted mixture, k-means or ``EmbeddingClustering``.
            max_clusters: the number of slots.
            options: the head's other arguments.
        """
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
        slots = torch.arange(count, device=mixture.logits.device)
        if isinstance(estimator, EmbeddingClustering):
            clusters = Clusters.of_embeddings(estimator, max_clusters, head.random_state)
        else:
            clusters = Clusters.of_mixture(mixture, max_clusters)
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

    def _log_weights(self) -> tuple[Tensor, Tensor]:
        """Return each slot's log weight as a component, and its cluster."""
        active = self.active
        owner = torch.arange(self.max_clusters, device=active.device).where(active, self.owner)
        of_clusters = self.logits.masked_fill(~active, MASKED).log_softmax(0)
        return shared_weights(of_clusters, owner), owner

    def distribution(self) -> MixtureLaw:
        """Return the law of the rows, whose ``log_prob`` passes gradients to them.

        With the vMF family and no temperature, it is a Dirichlet-process mixture that each update
        fits to the sample, apart from the components that label; before that it is uniform. Else it
        is the mixture of ``components``, and passes gradients to those too.
        """
        if self.density is not None:
            return density_law(self.density)
        return mixture_of(self._log_weights()[0], self.components())

    def _terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return rows' log joint densities [N, M] with components, and those' clusters [M]."""
        components = self.components
        x = to_working(x)
        log_weights, owner = self._log_weights()
        # Eigenvalues of matrices synchronise with the host in any case.
        largest = max(p[0].numel() for p in self._slotted().values())
        costly = x.ndim > 2 or largest > _LARGE_COMPONENT
        if (costly and not is_traced() and not is_replica(self)) or x.device != owner.device:
            slots = flatnonzero(self.active[owner])
            components = components._select(slots, x.device)
            owner = owner[slots]
            log_weights = log_weights[slots]
        with full_precision(x):
            return to_home(components.log_prob(x.unsqueeze(1)), owner.device) + log_weights, owner

    def forward(
        self,
        x: Tensor,
        observe: bool | None = None,
        known: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> HeadOutput:
        """Score ``x``: rows [N, D] or tokens [B, N, D].

        They join the sample if ``observe``, which by default is ``training``. ``known`` has an
        integer for each: its class, which then becomes one cluster, or −1. ``mask`` is 0 on
        padding, which is left out, as are all-zero directions. A row that isn't finite, as after
        an overflow, shows in the loss and stays out of the sample.
        """
        shape = self._reservoir.shape
        self._space.check_manifold(getattr(x, "manifold", None))
        if x.ndim <= len(shape) or x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"expected a batch of shape [N, ..., *{list(shape)}], got {list(x.shape)}"
            )
        leading = x.shape[: -len(shape)]
        x = promote(x).flatten(0, -1 - len(shape))
        if known is not None:
            check_known(known, leading)
            if self.temperature is not None:
                raise ValueError("known classes guide the neighbour graph; set temperature=None")
        low = x.detach().flatten(1).amin(1)
        high = x.detach().flatten(1).amax(1)
        real = torch.ones_like(low, dtype=torch.bool)
        if mask is not None:
            real = read_mask(mask, leading).flatten()
        if isinstance(self._space, Directions | Covariances):
            real = real & ((low != 0) | (high != 0))
        if (self.training if observe is None else observe) and not is_exporting():
            reservoir = self._reservoir
            offer = reservoir.observe_from_replica if is_replica(self) else reservoir.observe
            classes = None if known is None else known.flatten()
            offer(x.detach(), classes, real, low.isfinite() & high.isfinite())
        if mask is not None or isinstance(self._space, Covariances):
            # Padding may hold anything, and must give no NaN gradient.
            harmless = eye_like(x) if len(shape) == 2 else x.new_zeros(())
            x = x.where(real.view(-1, *[1] * len(shape)), harmless)
        terms, owner = self._terms(self._space.shrunk(x))
        loss = -log_total(terms).where(real, 0).sum() / real.sum().clamp_min(1) / math.prod(shape)
        log_joint = by_cluster(terms, owner, self.max_clusters).reshape(*leading, self.max_clusters)
        real = real.view(leading)
        shares = log_joint.softmax(-1) * real[..., None]
        labels = log_joint.argmax(-1).where(real, -1)
        return HeadOutput(shares, loss, labels, log_joint)

    def _check_whole(self) -> None:
        """Raise, on every rank alike and with no communication, if FSDP has the parameters."""
        if is_sharded(self.components):
            raise RuntimeError(
                "a ClusteringHead can't be updated while FSDP shards it. Leave it out, with "
                "fully_shard(model, ignored_params=set(head.parameters())) or "
                "FSDP(model, ignored_states=[head])"
            )

    @numerical
    def update(self, optimizers: Optimizer | Iterable[Optimizer] = (), search: bool = True) -> int:
        """Split and merge on the rows seen since the last update, and return the new K.

        Under torch.distributed, call it on every rank. It does nothing while the sample is under
        half the size of the last one, as after a part of an epoch.

        Args:
            optimizers: those that train the head, so that their moments follow the clusters.
            search: False keeps the present clusters and redraws their borders. It searches all the
                same if it has one cluster, a temperature or known rows, or would break a bound.
        """
        self._check_whole()
        team = Team(dist.is_available() and dist.is_initialized())
        host = torch.device("cpu")
        sample, known = map(torch.cat, zip(*team.gather(self._reservoir.sample(host)), strict=True))
        if (broken := sum(team.gather(int(self._reservoir.broken)))) > len(sample):
            self._reservoir.clear()
            raise ValueError(f"the head's input has NaN or inf in most of its rows ({broken})")
        usual = min(int(self.last_sample), team.size * self._reservoir.capacity)
        if len(sample) < max(2, usual // 2):
            return self.n_clusters
        self._reservoir.clear()
        plan = team.decided(lambda: self._plan(sample, known, search).to(host), host)
        plan = plan.to(self.owner.device)
        listed = [optimizers] if isinstance(optimizers, Optimizer) else list(optimizers)
        self._install(plan, listed)
        self.last_sample.fill_(len(sample))
        if self.n_clusters == self.max_clusters > 1 and not self._limits.get("n_clusters"):
            needed = max(plan.found, self.max_clusters)
            warn(
                ClusterLimitWarning,
                f"the head reached max_clusters={self.max_clusters}, and its rows hold at least "
                f"{needed} clusters; set max_clusters={2 * needed}, to leave room to describe them",
            )
        return self.n_clusters

    def _plan(self, sample: Tensor, known: Tensor, search: bool) -> Plan:
        device = working_device(self.owner.device)
        slots = self.max_clusters
        table = read_table(sample.to(device), self._space, name="the head's input")
        old = table.rows.collect(
            lambda _, x: by_cluster(*self._terms(x), slots).argmax(1).to(device),
            slots * sample[0].numel() // self.dim,
        )
        # Torch's losses mark an unknown class with −100.
        classes = read_classes(known.clamp_min(-1), table)[0]
        bounds = self._bounds(len(classes[classes >= 0].unique()))
        settings = self.family, self.temperature, slots, self.random_state
        return recluster(table.rows, old, classes, *settings, bounds, search)

    @torch.no_grad()
    def _install(self, plan: Plan, optimizers: Iterable[Optimizer]) -> None:
        """Write in place, so that optimizers and DistributedDataParallel keep their references."""
        for name, parameter in self._slotted().items():
            parameter.index_put_((plan.slots,), plan.values[name].to(parameter.dtype))
            for optimizer in optimizers:
                hand_down_moments(optimizer, parameter, plan)
        torch.arange(self.max_clusters, out=self.owner, device=self.owner.device)
        self.owner.index_put_((plan.slots,), plan.owner)
        if self.density is not None and plan.density is not None:
            self.density.copy_(plan.density)
        self._mask.fill_(0).index_fill_(0, plan.owner, 1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def unrounded(value: Tensor) -> Tensor:
            result = fn(value)
            return value.to(result.device, torch.float32) if result.dtype in _HALF else result

        return super()._apply(unrounded, recurse)

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        given = {"state": state, "prefix": prefix, "shape": self._reservoir.shape, **metadata}
        given["density"] = self.density
        sample = migrate("a head's state dict", 1, given).get("sample")
        if (active := state.get(f"{prefix}active")) is not None:
            state[f"{prefix}active"] = active.to(torch.uint8)
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        if sample is not None:
            self._reservoir.restore(*sample)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}, max_clusters={self.max_clusters}"
