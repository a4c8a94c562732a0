"""The Dirichlet-process mixture."""

import contextlib
import numbers
from dataclasses import replace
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
from .._estimator.sampling import check_sampler, report_mixing, report_run
from .._inference.context import FitContext
from .._inference.dp.annealing import anneal_table
from .._inference.dp.chain import Chain, start_chain
from .._inference.dp.chains import Chains, dispersed_count, gains_from_a_batch, why_not_stacked
from .._inference.dp.merges import learn_prior
from .._inference.dp.sampler import Sampler, SamplerState
from .._inference.dp.stack import check_compilable
from .._inference.dp.summary import point_estimate
from .._inference.run import run, run_quietly
from .._inference.seeding import kmeans_labels
from .._storage.registry import storable
from ..data import Directions, Table, export
from ..families import ClusterModel, Family, as_family

# With its proposals and its anchors, a step holds at least about this many.
_WORKING_CLUSTERS = 32
# Of co_clustering: its sums, a comparison, and that comparison as a float.
_BYTES_A_PAIR, _SLOW_COMPARISONS = 17.0, 1e10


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
        n_samples: exact steps.
        keep_samples: keep every step's labels.
        max_clusters: a cap on K; reaching it warns.
        distributed: fit one model to the shards of all ranks of torch.distributed.
        n_chains: chains, of which all but the first start from 4, 16 or 64 clusters. Their draws
            are pooled, and it warns if they disagree.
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
        temperature_: the one that was used.
        alpha_: the posterior mean of α.
        n_clusters_posterior_: [largest K + 1], P(K = k) at index k, passing singletons included.
        trace_: ``n_clusters``, ``alpha``, ``log_likelihood``, ``log_joint``, ``sampling``, and the
            running ``split_acceptance`` and ``merge_acceptance``: [steps], one chain after another.
        rhat_, ess_: the rank-normalised split R-hat, and the bulk effective sample size, of each
            entry of ``trace_`` but those rates, over the exact steps.
        label_samples_: [n_chains · n_samples, N], with ``keep_samples``.
        n_features_in_: D.
        feature_names_in_: [D], if the rows came with column names.

    >>> x = torch.eye(8)[:3].repeat(50, 1) + 0.05 * torch.randn(150, 8)
    >>> DPMixture(n_samples=10, random_state=0).fit(x).n_clusters_
    3
    """

    n_chains, compile = 1, False  # For models that were stored without them.

    def __init__(
        self,
        family: str | Family = "vmf",
        alpha: float | None = 1.0,
        temperature: float | str = 1.0,
        init: int | ArrayLike = 1,
        n_warmup: int | None = None,
        n_samples: int = 100,
        keep_samples: bool = False,
        max_clusters: int = 1024,
        distributed: bool = False,
        *,
        n_chains: int = 1,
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

    def _first_labels(
        self, table: Table, context: FitContext, index: Tensor | None, model: ClusterModel
    ) -> tuple[Tensor, int]:
        rows = context.rows
        if isinstance(self.init, numbers.Integral):
            count = int(self.init)
            check_integer("init", self.init)
            check_enough_rows("init", count, rows)
            labels = (
                kmeans_labels(context, count, model.features)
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
    def fit(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior given the rows of ``x``; ``y`` is ignored."""
        with self._team().together():
            check_sampler(self)
            check_temperature(self.temperature)
            check_integer("n_chains", self.n_chains)
            family = as_family(self.family)
            space = family.space()
        table, context, index = self._read_fit(x, space, sample_weight)
        check_centres(_WORKING_CLUSTERS, context.rows.shape.numel(), context.rows.device)
        model, checkpoint = self._bind(family, table, context)
        context = replace(context, rows=model.encode(context.rows), max_clusters=self.max_clusters)
        if self.compile:
            check_compilable(model)
            if obstacle := why_not_stacked(context):
                raise ValueError(f"compile=True doesn't work with {obstacle}; leave it False")
        alpha, annealed = float(self.alpha or 1.0), None

        def first_chain() -> Chain:
            return start_chain(
                context, model, *self._first_labels(table, context, index, model), alpha
            )

        temperature = checkpoint and checkpoint.temperature or self.temperature
        if isinstance(temperature, str):
            warming = Sampler(context, self.n_warmup, 0)
            warm = run_quietly(warming, warming.start(first_chain())).chain
            temperature, annealed = anneal_table(context, warm, isinstance(space, Directions))
            if checkpoint:
                checkpoint.temperature = temperature
        context = replace(context, power=1 / float(temperature))
        settings = self.n_warmup, self.n_samples, self.alpha is None, self.keep_samples
        samplers = [Sampler(context, *settings, chains=self.n_chains) for _ in range(self.n_chains)]

        def start(chain: int = 0) -> SamplerState:
            if chain:
                count = dispersed_count(chain, min(self.max_clusters - 1, context.rows.count))
                labels = kmeans_labels(context, count, model.features)
                return samplers[0].start(start_chain(context, model, labels, count, alpha))
            if annealed is None:
                return samplers[0].start(first_chain())
            found = learn_prior(
                context, start_chain(context, model, annealed, self.max_clusters, alpha)
            )
            return samplers[0].noted(replace(samplers[0].start(found), warm=True))

        # Inference mode saves a fifth of a small step, but a user's family may need autograd.
        ours = type(model).__module__.startswith("torchmix.")
        with torch.inference_mode() if ours and not self.compile else contextlib.nullcontext():
            if self.n_chains == 1 and not self.compile:
                states = [run(context, samplers[0], start, self.progress, checkpoint)]
            else:
                together = bool(self.compile) or gains_from_a_batch(context, model, self.n_chains)
                states = run(
                    context,
                    Chains(samplers, together, bool(self.compile)),
                    lambda: [*map(start, range(self.n_chains))],
                    self.progress,
                    checkpoint,
                )
        self.temperature_ = float(temperature)
        mode = max(states, key=lambda state: state.mode_score).likeliest
        params, log_weights, labels = point_estimate(context, mode)
        draws = [draw for state in states for draw in state.draws]
        drawn = [labels for state in states for labels in state.label_samples]
        self._keep(table, context, mode.model, params, log_weights, draws, labels)
        self.__dict__.pop("label_samples_", None)
        if self.keep_samples:
            samples = context.rows.zeros(len(table.rows), len(drawn), dtype=torch.long).fill_(-1)
            if drawn:
                samples[slice(None) if index is None else index] = torch.stack(drawn, 1).long()
            self.label_samples_ = table.export(table.spread(samples, -1).mT.contiguous())
        self._remember(table)
        report_run(self, *states)
        report_mixing(self, states)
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
        what, instead = f"co_clustering of {size:,} rows", "pass rows=, a few thousand positions"
        check_memory(_BYTES_A_PAIR * size**2, samples.device, what, instead)
        if len(samples) * size**2 > _SLOW_COMPARISONS:
            warn(PerformanceWarning, f"{what} will be slow; {instead}")
        shared = samples.new_zeros(size, size, dtype=torch.float64)
        for labels in samples:
            shared += labels[:, None] == torch.where(labels < 0, -2, labels)
        home = samples.device if isinstance(given, Tensor) else None
        return export(shared.div_(len(samples)), home)
