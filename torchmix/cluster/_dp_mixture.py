"""The Dirichlet-process mixture."""

import contextlib
import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._core.advice import PerformanceWarning, warn
from .._core.aliases import Array, ArrayLike, Data, Device, FilePath, Seed
from .._core.arguments import check_integer, check_temperature
from .._core.limits import check_centres, check_memory
from .._core.precision import numerical
from .._estimator.base import check_enough_rows
from .._estimator.mixture import MixtureEstimator
from .._estimator.sampling import check_sampler, report_mixing, report_run, warn_at_the_cap
from .._inference.checkpoint import Checkpoint
from .._inference.context import FitContext
from .._inference.dp.annealing import anneal_table
from .._inference.dp.chain import Chain, start_chain, update_alpha
from .._inference.dp.merges import learn_prior
from .._inference.dp.sampler import Sampler, States, why_not_stacked
from .._inference.dp.stack import check_compilable
from .._inference.dp.stream import absorb
from .._inference.dp.summary import point_estimate
from .._inference.dp.warmup import dispersed_start, from_kmeans, likeliest_start
from .._inference.passes import measure
from .._inference.predictive import Draw
from .._inference.run import run, run_quietly
from .._storage.registry import storable
from ..data import Directions, Table, export, rounding_steps, within_cells
from ..families import ClusterModel, Family, Statistics, as_family

# With its proposals and its anchors, a step holds at least about this many.
_WORKING_CLUSTERS = 32
# Of co_clustering: its sums, a comparison, and that comparison as a float.
_BYTES_A_PAIR = 17.0
_SLOW_COMPARISONS = 1e10

_OF_A_CHAIN = (
    *("trace_", "rhat_", "ess_", "converged_", "n_chains_", "n_samples_"),
    *("n_clusters_posterior_", "label_samples_"),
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
            "auto" chooses it by the score of ``EmbeddingClustering``, as real embeddings need.
        init: a number of starting clusters, or labels [N].
        n_warmup: rounds of warm-up, or None to stop when K settles.
        n_samples: exact steps of each chain. "auto" runs until the chains have settled or a budget
            of work is spent, and leaves the earlier steps out.
        keep_samples: keep every step's labels.
        max_clusters: a cap on K; reaching it warns.
        distributed: fit one model to the shards of all ranks of torch.distributed.
        n_chains: chains, of which all but the first start from 4, 16 or 64 clusters. Their draws
            are pooled, and it warns if they disagree. "auto" runs one if ``n_samples`` is a number,
            and else adds three where the first leaves a doubt that more steps wouldn't settle.
        compile: run the exact steps through ``torch.compile``, and as a CUDA graph on a GPU. It
            suits long runs on small tables, as compiling takes a while; vMF and Gaussian only.
        checkpoint: a file to write the run to, from which it resumes if that exists.
        checkpoint_every: the steps between two writes.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N], counted from the largest cluster; −1 for an all-zero row.
        n_clusters_: K.
        weights_: [K], which sum to 1.
        cluster_centers_: [K, D]; [K, n, n] for SPD matrices, and [K, D, rank] for Watson bases.
        model_: the clusters as an :class:`~torchmix.nn.Mixture`, which can be trained further.
        converged_: whether the clusters are clear, or the chains' halves agree in K and in the log
            joint, with an R-hat of at most 1.1.
        n_chains_, n_samples_: the chains that ran, and the steps of each that count.
        temperature_: the one that was used.
        alpha_: the posterior mean of α.
        n_clusters_posterior_: [largest K + 1], P(K = k) at index k, passing singletons included.
        trace_: ``n_clusters``, ``alpha``, ``log_likelihood``, ``log_joint``, ``sampling``, and the
            running ``split_acceptance`` and ``merge_acceptance``: [steps], one chain after another.
            ``sampling`` marks the steps that count.
        rhat_, ess_: the rank-normalised split R-hat, and the bulk effective sample size, of each
            entry of ``trace_`` but those rates, over those steps.
        label_samples_: [n_chains_ · n_samples_, N], with ``keep_samples``.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> x = torch.eye(8)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 8)
    >>> DPMixture(n_samples=10, random_state=0).fit(x).n_clusters_
    3
    """

    alpha_: float

    def __init__(
        self,
        family: str | Family = "vmf",
        alpha: float | None = 1.0,
        temperature: float | str = 1.0,
        init: int | ArrayLike = 1,
        n_warmup: int | None = None,
        n_samples: int | str = "auto",
        keep_samples: bool = False,
        max_clusters: int = 1024,
        distributed: bool = False,
        *,
        n_chains: int | str = "auto",
        compile: bool = False,
        checkpoint: FilePath | None = None,
        checkpoint_every: int = 10,
        random_state: Seed = None,
        device: Device = None,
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
        self.n_chains = n_chains
        self.compile = compile
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def _first_chain(
        self, table: Table, context: FitContext, index: Tensor | None, model: ClusterModel
    ) -> Chain:
        rows = context.rows
        alpha = float(self.alpha or 1.0)
        if isinstance(self.init, numbers.Integral):
            check_integer("init", self.init)
            count = int(self.init)
            check_enough_rows("init", count, rows)
            self._check_first_count(count)
            if count == 1 and self.n_warmup is None:
                return likeliest_start(context, model, alpha)
            return from_kmeans(context, model, count, alpha)
        with rows.team.together():
            given = np.asarray(self.init.cpu() if isinstance(self.init, Tensor) else self.init)
            if given.shape != (table.size,):
                raise ValueError(
                    f"init must be a number of clusters or {table.size} labels, "
                    f"got shape {list(given.shape)}"
                )
        names = np.unique(np.concatenate(rows.team.gather(np.unique(given))))
        self._check_first_count(len(names))
        labels = torch.as_tensor(np.searchsorted(names, given), device=rows.device)
        for chosen in (table.kept, index):
            labels = labels if chosen is None else labels[chosen]
        return start_chain(context, model, labels, len(names), alpha)

    def _check_first_count(self, count: int) -> None:
        if count > self.max_clusters:
            raise ValueError(
                f"init has {count} clusters, more than max_clusters={self.max_clusters}"
            )

    def _length(self, checkpoint: Checkpoint | None) -> tuple[int | None, int | None]:
        """Return the steps and the chains, or None for those that the run is to choose."""
        settings = self.get_params(deep=False) | (checkpoint.adopted if checkpoint else {})
        steps = None if isinstance(settings["n_samples"], str) else int(settings["n_samples"])
        if not isinstance(settings["n_chains"], str):
            return steps, int(settings["n_chains"])
        # Further chains would start far from a user's start, or from the annealed clusters.
        usual_start = self.n_warmup is None and isinstance(self.init, numbers.Integral)
        free = steps is None and usual_start and not isinstance(self.temperature, str)
        return steps, None if free else 1

    def _run(
        self,
        context: FitContext,
        model: ClusterModel,
        first_chain: Callable[[FitContext], Chain],
        spherical: bool,
        checkpoint: Checkpoint | None,
    ) -> tuple[States, float]:
        """Return the chains' last states, and the temperature."""
        alpha = float(self.alpha or 1.0)
        temperature = checkpoint and checkpoint.temperature or self.temperature
        annealed = None
        if isinstance(temperature, str):
            warming = Sampler(context, self.n_warmup, 0)
            (warm,) = run_quietly(warming, warming.start(first_chain(context)))
            temperature, annealed = anneal_table(context, warm.chain, spherical)
            if checkpoint:
                checkpoint.temperature = temperature
        context = replace(context, power=1 / float(temperature))
        steps, chains = self._length(checkpoint)
        dispersed = partial(dispersed_start, context, model, alpha=alpha)
        settings = self.alpha is None, self.keep_samples, bool(self.compile)
        sampler = Sampler(context, self.n_warmup, steps, *settings, None if chains else dispersed)

        def start() -> States:
            if annealed is None:
                states = sampler.start(first_chain(context))
            else:
                found = start_chain(context, model, annealed, self.max_clusters, alpha)
                states = sampler.start(learn_prior(context, found), warm=True)
            return states + sampler.start(*map(dispersed, range(1, chains or 1)))

        # Inference mode saves a fifth of a small step.
        quick = model.is_plain_torch and not self.compile
        with torch.inference_mode() if quick else contextlib.nullcontext():
            return run(context, sampler, start, self.progress, checkpoint), float(temperature)

    @numerical
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior given the rows of ``x``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        with self._team().together():
            check_sampler(self)
            check_temperature(self.temperature)
            _check_length("n_samples", self.n_samples, 0)
            _check_length("n_chains", self.n_chains, 1)
            family = as_family(self.family)
            space = family.space()
        table, context, index = self._read_fit(x, space, sample_weight)
        check_centres(_WORKING_CLUSTERS, context.rows.shape.numel(), context.rows.device)
        model, checkpoint = self._bind(family, table, context)
        given = context.rows
        steps = rounding_steps(given, space)
        if checkpoint and checkpoint.resumed:
            steps = checkpoint.rounding
        elif checkpoint:
            checkpoint.rounding = steps
        rows = model.encode(within_cells(given, space, steps))
        context = replace(context, rows=rows, max_clusters=self.max_clusters)
        if self.compile:
            check_compilable(model)
            if obstacle := why_not_stacked(context):
                raise ValueError(f"compile=True doesn't work with {obstacle}; leave it False")

        def first_chain(context: FitContext) -> Chain:
            return self._first_chain(table, context, index, model)

        spherical = isinstance(space, Directions)
        states, self.temperature_ = self._run(context, model, first_chain, spherical, checkpoint)
        context = replace(context, power=1 / self.temperature_)
        mode = max(states, key=lambda state: state.mode_score).likeliest
        params, log_weights, labels = point_estimate(context, mode)
        draws = [draw for state in states for draw in state.draws]
        stats = measure(context, mode.model, labels, params)
        if steps is not None:
            context = replace(context, rows=model.encode(given))
        known = labels if steps is None else None
        order = self._keep(table, context, mode.model, params, log_weights, draws, known)
        self._stats: Statistics | None = stats[order]
        self.__dict__.pop("label_samples_", None)
        if self.keep_samples:
            drawn = [labels for state in states for labels in state.label_samples]
            samples = context.rows.zeros(len(table.rows), len(drawn), dtype=torch.long).fill_(-1)
            if drawn:
                samples[slice(None) if index is None else index] = torch.stack(drawn, 1).long()
            self.label_samples_ = table.export(table.spread(samples, -1).mT.contiguous())
        self._remember(table)
        report_run(self, *states)
        report_mixing(self, states)
        return self

    @numerical
    def partial_fit(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Take in one more batch, in memory that doesn't grow with the rows so far.

        The first batch is fitted in full. Later ones move the clusters and add new ones, under the
        next ids. No cluster is split, merged or renumbered, so the result is one approximate
        clustering, and the attributes that describe a chain are dropped. ``labels_`` is
        the batch's.

        Args:
            x: rows like those of the first batch.
            y: ignored.
            sample_weight: [N].
        """
        if not hasattr(self, "_stats"):
            return self.fit(x, y, sample_weight)
        if self._stats is None:
            raise ValueError(
                "this model was saved without the statistics for partial_fit; refit it"
            )
        with self._team().together():
            check_sampler(self)
        table, context, _ = self._context(self._read_new(x, sample_weight, team=self._team()))
        given = context.rows
        rows = within_cells(given, table.space, rounding_steps(given, table.space))
        context = FitContext(
            self._model.encode(rows), context.streams, self._power, self.max_clusters
        )
        chain = absorb(context, self._model, self._params, self._stats, self.alpha_)
        sizes = chain.stats.weight / self._power
        if self.alpha is None:
            alpha = update_alpha(chain.alpha, len(chain), sizes.sum(), context.streams.shared)
            self.alpha_ = float(alpha)
        log_weights = sizes.clamp_min(1e-300).log().log_softmax(0)
        draws = [Draw(chain.model, chain.params, sizes, chain.alpha)]
        context = replace(context, rows=chain.model.encode(given))
        self._keep(table, context, chain.model, chain.params, log_weights, draws, by_size=False)
        self._stats = chain.stats
        for name in _OF_A_CHAIN:
            self.__dict__.pop(name, None)
        warn_at_the_cap(len(chain), self.max_clusters)
        return self

    def co_clustering(self, rows: ArrayLike | None = None) -> Array:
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
        size = samples.shape[1]
        what = f"co_clustering of {size:,} rows"
        instead = "pass rows=, a few thousand positions"
        check_memory(_BYTES_A_PAIR * size**2, samples.device, what, instead)
        if len(samples) * size**2 > _SLOW_COMPARISONS:
            warn(PerformanceWarning, f"{what} will be slow; {instead}")
        shared = samples.new_zeros(size, size, dtype=torch.float64)
        for labels in samples:
            shared += labels[:, None] == torch.where(labels < 0, -2, labels)
        home = samples.device if isinstance(given, Tensor) else None
        return export(shared.div_(len(samples)), home)


def _check_length(name: str, value: object, least: int) -> None:
    if not (isinstance(value, str) and value == "auto"):
        check_integer(name, value, least)
