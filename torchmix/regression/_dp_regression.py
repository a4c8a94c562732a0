"""The Dirichlet-process mixture of geodesic regressions (DP-MGLM)."""

from dataclasses import replace
from typing import Self, cast

import torch
from torch import Tensor

from .._core.aliases import Array, ArrayLike, Data, Device, Seed
from .._core.arguments import check_integer, check_number
from .._core.draws import Streams, draw_seed, uniform_like
from .._core.indices import flatnonzero, largest_first
from .._core.labelling import draw_from_logits
from .._core.linalg import congruence, symmetrize
from .._core.precision import numerical
from .._estimator.sampling import check_sampler, report_run
from .._inference.context import FitContext
from .._inference.dp.chain import start_chain
from .._inference.dp.sampler import Sampler, States
from .._inference.dp.state import SamplerState
from .._inference.dp.summary import SUPPORT, point_estimate
from .._inference.passes import assign, measure, refit_clusters
from .._inference.predictive import Draw
from .._inference.run import run
from .._storage.registry import storable
from ..data import Rows
from ..distributions import SPDNormal
from ..manifolds import POSITIVE_DEFINITE, OnlineFrechetMean, karcher_mean
from ._base import Regressor, follow
from ._clusters import RegressionParams, RegressionStats
from ._dynamics import combine_blocks
from ._gate import fit_correction, gate_odds
from ._model import RegressionModel
from ._pairs import covariate_source, export_matrices

_TUNING_STEPS = 20
_GATE_ROWS = 2000
# This many of a draw's likeliest clusters enter a prediction, or enough to hold this share.
_CONTRIBUTORS = 4
_HELD = 0.95


class _TunedSampler(Sampler):
    """Ends the warm-up by tuning HMC's step size, which then stays fixed."""

    def _warmed(self, state: SamplerState, chains: int) -> SamplerState:
        after = super()._warmed(state, chains)
        if not after.warm:
            return after
        chain = after.chain
        context = self.context
        model = cast(RegressionModel, chain.model)
        dynamics, point = model.dynamics(
            cast(RegressionStats, chain.stats),
            cast(RegressionParams, chain.params),
            lambda at: measure(context, model, chain.labels, at),
        )
        steps = model.step_size.expand(len(chain))
        steps = dynamics.tune(point, steps, _TUNING_STEPS, context.streams.shared)[1]
        tuned = replace(model, step_size=steps.quantile(0.25))
        return replace(after, chain=replace(chain, model=tuned))


def _join_same_geodesics(
    context: FitContext, model: RegressionModel, labels: Tensor, params: RegressionParams
) -> Tensor:
    """Return each cluster's group, among those that differ only in where their covariates lie."""
    group = context.rows.arange(len(params))
    stats, params = refit_clusters(context, model, labels, params, 3)
    while len(params) > 1:
        evidence = model.posterior(stats, params).response_evidence()
        left, right = torch.triu_indices(len(params), len(params), 1, device=group.device)
        pooled, at = model.pool(stats[left], params[left], stats[right], params[right])
        gain = model.posterior(pooled, at).response_evidence() - evidence[left] - evidence[right]
        best = gain.nan_to_num(nan=-torch.inf).argmax(0, keepdim=True)
        keep = context.rows.arange(len(params)) != right[best]
        joined = (keep.cumsum(0) - 1)[torch.where(group == right[best], left[best], group)]
        start = params.put(left[best], at[best])[keep]
        stats, params = refit_clusters(context, model, joined[labels], start, 3)
        # Some geodesic joins any two short pieces, so the odds alone are often near even.
        if not model.posterior(stats, params).response_evidence().sum() > evidence.sum() - SUPPORT:
            break
        group = joined
    return group


@storable("DPGeodesicRegression")
class DPGeodesicRegression(Regressor):
    """A mixture of local geodesic regressions, each with its own region of covariates.

    Args:
        n_samples: exact steps.
        alpha: the process's concentration, or None to infer it.
        scale: the noise σ of the responses, or None to infer it.
        shrinkage: as in :class:`~torchmix.families.SPDFamily`, for singular responses.
        sharpen: refit the clusters' prediction weights to the training rows. False gives the
            paper's Gaussian weights, which blur the borders between regions.
        n_warmup: rounds of warm-up, or None to stop when K settles.
        max_clusters: a cap on K; reaching it warns.
        random_state: a seed or a generator, or None for a fresh seed.
        device: where to compute; by default, where the data is.
        progress: whether to show a bar; by default, on a terminal.

    Attributes:
        labels_: [N]; clusters that follow the same geodesic share a label.
        n_clusters_: the number of those labels.
        scale_: the posterior mean of σ.
        alpha_: the posterior mean of α.
        n_clusters_posterior_: [largest K + 1], P(K = k) at index k, passing singletons included.
        trace_: ``n_clusters``, ``alpha``, ``log_likelihood``, ``log_joint``, ``sampling``: [steps].
        n_features_in_: d.
        feature_names_in_: [d], if the rows came with column names.

    >>> x = torch.linspace(-1, 1, 80)
    >>> y = (3 * x.abs() + 0.05 * torch.randn(80)).exp().view(-1, 1, 1)
    >>> DPGeodesicRegression(n_samples=10, random_state=0).fit(x, y).n_clusters_
    2
    """

    def __init__(
        self,
        n_samples: int = 100,
        *,
        alpha: float | None = 1.0,
        scale: float | None = None,
        shrinkage: float = 0.0,
        sharpen: bool = True,
        n_warmup: int | None = None,
        max_clusters: int = 256,
        random_state: Seed = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        self.n_samples = n_samples
        self.alpha = alpha
        self.scale = scale
        self.shrinkage = shrinkage
        self.sharpen = sharpen
        self.n_warmup = n_warmup
        self.max_clusters = max_clusters
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @numerical
    def fit(self, x: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior given covariates [N, d] and responses [N, n, n].

        Args:
            x: covariates [N, d].
            y: responses [N, n, n].
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            The estimator.
        """
        check_sampler(self)
        check_integer("n_samples", self.n_samples, 0)
        check_number("scale", self.scale, optional=True)
        table, responses = self._read_pairs(x, y, sample_weight)
        _, context, index = self._context(table)
        covariates = table.all_rows()
        matrices = responses.all_rows()
        used = slice(None) if index is None else index
        weight = context.rows.weight
        scale = None if self.scale is None else float(self.scale)
        sides = Rows.of(covariates[used], weight), Rows.of(matrices[used], weight)
        model = RegressionModel.for_pairs(*sides, scale)
        packed = model.pack(covariates, matrices)
        pairs = Rows.of(packed[used], weight)
        context = FitContext(pairs, context.streams, max_clusters=self.max_clusters)
        sampler = _TunedSampler(context, self.n_warmup, self.n_samples, self.alpha is None)

        def start() -> States:
            chain = start_chain(
                context,
                model,
                context.rows.zeros(len(context.rows), dtype=torch.long),
                1,
                float(self.alpha or 1.0),
            )
            for _ in range(5):  # Splits must be judged against the noise that one geodesic leaves.
                chain = replace(
                    chain,
                    model=chain.model.update_prior(
                        chain.stats, chain.params, context.streams.shared
                    ),
                )
            return sampler.start(chain)

        (state,) = run(context, sampler, start, self.progress)
        final = cast(RegressionModel, state.likeliest.model)
        params, log_weights, labels = point_estimate(context, state.likeliest)
        if index is not None:  # Rows of no weight get labels too.
            labels = assign(Rows.of(packed), final, params, log_weights)[0]
        joined = _join_same_geodesics(context, final, labels[used], cast(RegressionParams, params))
        labels = joined[labels]
        sizes = context.counts(labels[used], int(labels.max()) + 1)
        self.labels_ = table.export(largest_first(sizes).argsort()[labels])
        self.n_clusters_ = len(sizes)
        self._dtype = responses.dtype
        self._draws = state.draws or [Draw(final, params, log_weights.exp(), state.chain.alpha)]
        some = context.rows.thinned(_GATE_ROWS, context.streams.local)
        self._corrections = [
            fit_correction(draw, some) if self.sharpen else None for draw in self._draws
        ]
        precisions = torch.stack([cast(RegressionModel, draw.model).noise for draw in self._draws])
        self.scale_ = float(precisions.rsqrt().mean())
        self._remember(table)
        report_run(self, state)
        return self

    def _gate(self, number: int, x: Tensor) -> tuple[RegressionModel, Tensor, Tensor]:
        """Return a draw's model, standardised covariates, and their clusters' log odds."""
        draw = self._draws[number]
        model = cast(RegressionModel, draw.model)
        z = (x - model.shift) / model.scale
        return model, z, gate_odds(draw, self._corrections[number], z)

    @staticmethod
    def _local(params: RegressionParams, x: Tensor, labels: Tensor) -> Tensor:
        """Return the prediction of each row's cluster, in whitened units."""
        tangent = combine_blocks((x - params.centre[labels])[:, None], params.slopes[labels])[:, 0]
        return follow(params.root[labels], tangent, limit=6.0)

    def _predict(self, x: Tensor) -> Tensor:
        running = OnlineFrechetMean()
        for number, draw in enumerate(self._draws):
            model, z, logits = self._gate(number, x)
            shares, labels = logits.softmax(1).sort(descending=True)
            # Where the covariates tell little, many clusters have a say.
            count = max(_CONTRIBUTORS, 1 + int((shares.cumsum(1) < _HELD).any(0).sum()))
            shares = shares[:, :count]
            labels = labels[:, :count]
            mean = self._local(draw.params, z, labels[:, 0])
            mixed = flatnonzero(shares[:, 0] < 0.999)
            if len(mixed):
                each = [self._local(draw.params, z[mixed], column) for column in labels[mixed].mT]
                points = torch.stack(each, 1)
                points = torch.where(shares[mixed, :, None, None] > 1e-4, points, points[:, :1])
                mean[mixed] = karcher_mean(
                    POSITIVE_DEFINITE, points, shares[mixed], max_iter=10, tol=1e-3
                )
            mean = running.update(mean)
        return symmetrize(congruence(torch.linalg.inv(model.whitener), mean))

    @numerical
    def sample(self, x: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Return posterior predictive draws [n_samples, N, n, n] for each row of covariates.

        Args:
            x: covariates [N, d].
            n_samples: the draws for each row.
            random_state: a seed or a generator, or None for a fresh seed.
        """
        check_integer("n_samples", n_samples)
        table = self._read_new(covariate_source(x))
        covariates = table.all_rows()
        device = table.rows.device
        generator = Streams(draw_seed(random_state), device).shared
        locs = []
        scales = []
        numbers = torch.randint(len(self._draws), (n_samples,), generator=generator, device=device)
        for number in numbers.tolist():
            draw = self._draws[number]

            def drawn(_: slice, x: Tensor) -> Tensor:
                z, logits = self._gate(number, x)[1:]
                labels = draw_from_logits(logits, uniform_like(logits[:, 0], generator))
                return self._local(draw.params, z, labels)

            width = 2 * len(draw.params) * covariates.shape[1]
            locs.append(Rows.of(covariates).collect(drawn, width))
            model = cast(RegressionModel, draw.model)
            scales.append(model.noise.rsqrt())
        loc = congruence(torch.linalg.inv(model.whitener), torch.stack(locs))
        law = SPDNormal(symmetrize(loc), torch.stack(scales)[:, None], validate_args=False)
        return export_matrices(table, law.sample(generator=generator), self._dtype)
