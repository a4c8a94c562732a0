"""The Dirichlet-process mixture."""

import numbers
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..data import storable
from ..data._arguments import check_integer, check_number
from ..data._table import Table, export
from ..families import ClusterModel, Family
from ..families._names import as_family
from ..inference._chain import start_chain
from ..inference._passes import Task
from ..inference._run import run
from ..inference._sampler import Sampler, SamplerState
from ..inference._seeding import kmeans_labels
from ..inference._summary import point_estimate
from ._base import check_enough_rows, columns, numerical
from ._mixture import MixtureEstimator


def check_sampler(estimator: Any) -> None:
    """Check the settings that every Dirichlet-process estimator has."""
    check_number("alpha", estimator.alpha, optional=True)
    check_integer("n_warmup", estimator.n_warmup, 0, optional=True)
    check_integer("n_samples", estimator.n_samples, 0)
    check_integer("max_clusters", estimator.max_clusters)


def report_run(estimator: Any, state: SamplerState) -> None:
    """Set the attributes that describe a run, and warn if it met the cap on clusters."""
    estimator.trace_ = columns(state.trace)
    sampled = [record for record in state.trace if record["sampling"]] or state.trace[-1:]
    found = [record["n_clusters"] for record in sampled] or [len(state.chain)]
    estimator.n_clusters_posterior_ = np.bincount(found) / len(found)
    estimator.alpha_ = float(
        np.mean([record["alpha"] for record in sampled] or [float(state.chain.alpha)])
    )
    if max(found) >= estimator.max_clusters:
        warnings.warn(
            f"the sampler reached max_clusters={estimator.max_clusters}; the data may hold more "
            "clusters, so raise it",
            stacklevel=4,
        )


@storable("DPMixture")
class DPMixture(MixtureEstimator):
    """A Bayesian mixture that infers its number of clusters.

    A greedy split/merge warm-up finds the clusters, and an exact sampler then explores the
    posterior. For real embeddings, which no simple family fits, use ``EmbeddingClustering``.

    Args:
        family: a :class:`~torchmix.families.Family` or its name.
        alpha: the process's concentration, or None to infer it.
        temperature: the likelihood is raised to 1/temperature; higher gives fewer clusters.
        init: a number of starting clusters, or one label for each row.
        n_warmup: rounds of warm-up, or None to stop when K settles.
        n_samples: exact steps.
        keep_samples: keep every step's labels in ``label_samples_`` [n_samples, N].
        max_clusters: a cap on K; reaching it warns.
        distributed: fit one model to the shards of all ranks of torch.distributed.
        checkpoint: a file written every ``checkpoint_every`` steps, and resumed if it exists.

    >>> x = torch.eye(8)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 8)
    >>> DPMixture(n_samples=10, random_state=0).fit(x).n_clusters_
    3
    """

    def __init__(
        self,
        family: str | Family = "vmf",
        alpha: float | None = 1.0,
        temperature: float = 1.0,
        init: Any = 1,
        n_warmup: int | None = None,
        n_samples: int = 100,
        keep_samples: bool = False,
        max_clusters: int = 1024,
        distributed: bool = False,
        *,
        checkpoint: Any = None,
        checkpoint_every: int = 10,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.temperature = temperature
        self.init = init
        self.n_warmup = n_warmup
        self.n_samples = n_samples
        self.keep_samples = keep_samples
        self.max_clusters = max_clusters
        self.distributed = distributed
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def _first_labels(
        self, table: Table, task: Task, index: Tensor | None, model: ClusterModel
    ) -> tuple[Tensor, int]:
        rows = task.rows
        if isinstance(self.init, numbers.Integral):
            count = int(self.init)
            check_integer("init", self.init)
            check_enough_rows("init", count, rows)
            labels = (
                kmeans_labels(task, count, model.features)
                if count > 1
                else rows.zeros(len(rows), dtype=torch.long)
            )
        else:
            with rows.team.together():
                given = np.asarray(self.init.cpu() if isinstance(self.init, Tensor) else self.init)
                if given.shape != (table.size,):
                    raise ValueError(
                        f"init must be a number of clusters or {table.size} labels, "
                        f"got shape {list(given.shape)}"
                    )
            names = np.unique(np.concatenate(rows.team.gather(np.unique(given))))
            labels, count = (
                torch.as_tensor(np.searchsorted(names, given), device=rows.device),
                len(names),
            )
            for chosen in (table.kept, index):
                labels = labels if chosen is None else labels[chosen]
        if count > self.max_clusters:
            raise ValueError(
                f"init has {count} clusters, more than max_clusters={self.max_clusters}"
            )
        return labels, count

    @numerical
    def fit(self, x: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Sample the posterior given the rows of ``x``; ``y`` is ignored."""
        with self._team().together():
            check_sampler(self)
            check_number("temperature", self.temperature)
            family = as_family(self.family)
            space = family.space()
        table, task, index = self._read_fit(x, space, sample_weight)
        raw, model = task.rows, family.bind(task.rows)
        task = replace(
            task,
            rows=model.encode(raw),
            power=1 / float(self.temperature),
            max_clusters=self.max_clusters,
        )
        sampler = Sampler(
            task, self.n_warmup, self.n_samples, self.alpha is None, self.keep_samples
        )

        def start() -> SamplerState:
            labels, count = self._first_labels(table, task, index, model)
            return sampler.start(start_chain(task, model, labels, count, float(self.alpha or 1.0)))

        state = run(task, sampler, start, self.progress, self._checkpoint(task, raw))
        mode = state.likeliest
        self._keep(table, task, mode.model, *point_estimate(task, mode), state.draws)
        self.__dict__.pop("label_samples_", None)
        if self.keep_samples:
            samples = task.rows.zeros(
                len(table.rows), len(state.label_samples), dtype=torch.long
            ).fill_(-1)
            if state.label_samples:
                samples[slice(None) if index is None else index] = torch.stack(
                    state.label_samples, 1
                ).long()
            self.label_samples_ = table.export(table.spread(samples, -1).mT.contiguous())
        self._remember(space, table)
        report_run(self, state)
        return self

    def co_clustering(self, rows: Any = None) -> Any:
        """Return the posterior probability [M, M] that two chosen training rows share a cluster.

        ``rows`` are positions, or None for all. It needs ``keep_samples=True``.
        """
        check_is_fitted(self, "n_features_in_")
        if len(getattr(self, "label_samples_", ())) == 0:
            raise ValueError(
                "co_clustering needs label samples: fit with keep_samples=True and n_samples > 0"
            )
        given = self.label_samples_
        samples = given if isinstance(given, Tensor) else torch.from_numpy(given)
        if rows is not None:
            samples = samples[:, torch.as_tensor(rows, device=samples.device)]
        shared = samples.new_zeros(samples.shape[1], samples.shape[1], dtype=torch.float64)
        for labels in samples:
            shared += (labels[:, None] == labels) & (labels >= 0)
        home = samples.device if isinstance(given, Tensor) else None
        return export(shared / len(samples), home)
