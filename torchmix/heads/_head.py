"""A mixture layer whose number of clusters changes."""

from collections.abc import Iterable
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
from .._inference.copies import distinct
from .._storage.registry import pickled_as, storable
from ..data import Rows, read_table
from ..families import Family, as_family, bind_checked
from ..manifolds import expm
from ._reservoir import Reservoir
from ._restructure import Plan, hand_down_moments, recluster

# The log joint density of an unused slot: −inf would turn gradients into NaN.
_MASKED = -1e30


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
    changes. Labels are slots. In training mode it keeps a sample of the rows that it sees; call
    :meth:`update` after each epoch to recluster them.

    Args:
        dim: the length of a row or, for the SPD family, the size of a matrix.
        family: a :class:`~torchmix.families.Family` or its name.
        max_clusters: the number of slots.
        temperature: None finds clusters as ``EmbeddingClustering`` does. A number runs the
            split/merge moves of ``DPMixture`` at that temperature.
        memory: the rows in the sample, on each rank.
        random_state: the seed of the first parameters, and of every update.

    Attributes:
        components: the clusters, a module of batch shape [max_clusters].
        logits: [max_clusters], of their weights.
        active: [max_clusters], true for the slots in use.

    >>> head = ClusteringHead(8, max_clusters=16)
    >>> output = head(torch.eye(8)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 8))
    >>> output.loss.backward()
    >>> head.update()
    3
    """

    active: Tensor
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
        space = self.family.space()
        check_integer("dim", dim, 3 - space.ndim)
        check_integer("max_clusters", max_clusters)
        check_integer("memory", memory, 16)
        check_integer("random_state", random_state, 0)
        check_number("temperature", temperature, optional=True)
        self.dim, self.max_clusters = dim, max_clusters
        self.temperature, self.random_state = temperature, random_state
        self._reservoir = Reservoir(memory, (dim,) * space.ndim)

        # Every slot holds a valid, broad cluster, from rows that stand in for the data.
        generator = torch.Generator("cpu").manual_seed(random_state)
        noise = torch.randn(
            max(max_clusters, 32), *self._reservoir.shape, generator=generator, device="cpu"
        )
        rows = Rows.of(space.prepare(noise if space.ndim == 1 else expm(noise / dim**0.5))[0])
        model = bind_checked(self.family, rows)
        self.components = model.module(
            model.start(model.encode(rows).read(slice(max_clusters)))
        ).float()
        self.logits = nn.Parameter(noise.new_zeros(max_clusters))
        self.register_buffer("active", rows.arange(max_clusters) == 0)
        self.register_buffer("last_sample", rows.zeros(dtype=torch.long))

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
        head = cls(estimator.n_features_in_, family, max_clusters, **options).to(
            mixture.logits.device
        )
        slots = torch.arange(count, device=head.active.device)
        head._install(
            Plan({name: value.data for name, value in mixture.named_parameters()}, slots, slots), ()
        )
        return head

    @property
    def n_clusters(self) -> int:
        """The number of slots in use."""
        return int(self.active.sum())

    def _log_joint(self, x: Tensor) -> Tensor:
        slots, x = self.active.nonzero()[:, 0], to_working(x)
        with full_precision(x):
            density = self.components._select(slots, x.device).log_prob(x.unsqueeze(1))
            values = to_home(density, slots.device) + self.logits[slots].log_softmax(0)
        return values.new_full((len(x), self.max_clusters), _MASKED).index_copy(1, slots, values)

    def forward(self, x: Tensor, observe: bool | None = None) -> HeadOutput:
        """Score rows [N, D] or tokens [B, N, D]. They join the sample if ``observe``, which by
        default is ``training``."""
        shape = self._reservoir.shape
        if x.ndim <= len(shape) or x.shape[-len(shape) :] != shape:
            raise ValueError(
                f"expected a batch of shape [N, ..., *{list(shape)}], got {list(x.shape)}"
            )
        leading, x = x.shape[: -len(shape)], promote(x).flatten(0, -1 - len(shape))
        if self.training if observe is None else observe:
            self._reservoir.add(x.detach())
        log_joint = self._log_joint(x)
        loss = -log_joint.logsumexp(1).mean() / x.shape[1:].numel()
        log_joint = log_joint.unflatten(0, leading)
        return HeadOutput(log_joint.softmax(-1), loss, log_joint.argmax(-1), log_joint)

    @numerical
    def update(self, optimizers: Optimizer | Iterable[Optimizer] = ()) -> int:
        """Split and merge on the rows seen since the last update, and return the new K.

        Pass the optimizers that train the head, so that their moments follow the clusters. Under
        torch.distributed, call it on every rank. It waits while the sample is under half the
        size of the last one, as after a part of an epoch.
        """
        team, device = Team(dist.is_available() and dist.is_initialized()), self.active.device
        sample = torch.cat(team.gather(self._reservoir.rows(torch.device("cpu"))))
        sample = sample.to(working_device(device))
        if len(sample) < max(2, int(self.last_sample) // 2):
            return self.n_clusters
        self._reservoir.clear()
        plan = None
        with team.together():
            if team.rank == 0:  # One rank decides, so that rounding can't set them apart.
                rows = read_table(sample, self.family.space(), name="the head's input").rows
                x = rows.read(distinct(rows)[0])
                old = Rows.of(x).collect(
                    lambda _, part: self._log_joint(part).argmax(1).to(x.device),
                    self.max_clusters * x[0].numel() // self.dim,
                )
                plan = recluster(
                    x, old, self.family, self.temperature, self.max_clusters, self.random_state
                ).to(torch.device("cpu"))
        self._install(
            cast(Plan, team.gather(plan)[0]).to(device),
            [optimizers] if isinstance(optimizers, Optimizer) else list(optimizers),
        )
        self.last_sample.fill_(len(sample))
        if self.n_clusters == self.max_clusters > 1:
            warn(f"the head reached max_clusters={self.max_clusters}; raise it")
        return self.n_clusters

    @torch.no_grad()
    def _install(self, plan: Plan, optimizers: Iterable[Optimizer]) -> None:
        """Write in place, so that optimizers and DistributedDataParallel keep their references."""
        for name, parameter in self.named_parameters():
            parameter.index_copy_(0, plan.slots, plan.values[name].to(parameter.dtype))
            hand_down_moments(optimizers, parameter, plan)
        self.active.fill_(False).index_fill_(0, plan.slots, True)

    def get_extra_state(self) -> Tensor:
        return self._reservoir.pack(working_device(self.active.device))

    def set_extra_state(self, state: Tensor) -> None:
        self._reservoir.unpack(state)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}, max_clusters={self.max_clusters}"
