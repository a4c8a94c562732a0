"""Prediction from a fitted mixture of any family."""

from typing import Any, Protocol

import torch
from sklearn.utils import Tags
from torch import Tensor

from .. import nn
from .._core.aliases import Array, ArrayLike, Data
from .._core.indices import largest_first
from .._core.precision import numerical
from .._inference.checkpoint import Checkpoint
from .._inference.context import FitContext
from .._inference.passes import assign, log_density, log_joint, predict
from .._inference.predictive import Draw, log_predictive
from ..data import Batch, Rows, Table
from ..families import ClusterModel, Family, VMFFamily, bind_checked
from .base import Clusterer, check_probabilities


class _MakesModules(Protocol):
    def module(self, params: Any) -> nn.DistributionModule: ...


def mixture_module(
    model: _MakesModules, params: Batch, log_weights: Tensor, dtype: torch.dtype
) -> nn.Mixture:
    """Return the clusters as a module that can be trained further."""
    with torch.inference_mode(False):
        return nn.Mixture(model.module(params), log_weights).to(dtype)


class MixtureEstimator(Clusterer):
    """Keeps one clustering for labels, and any posterior draws for densities."""

    def _bind(
        self, family: Family, table: Table, context: FitContext
    ) -> tuple[ClusterModel, Checkpoint | None]:
        """Return the model and the checkpoint. A resumed run keeps the model that it began with."""
        checkpoint = self._checkpoint(table, context)
        if checkpoint is None:
            return bind_checked(family, context.rows), None
        if checkpoint.model is None:
            checkpoint.model = bind_checked(family, context.rows)
        return checkpoint.model, checkpoint

    def _keep(
        self,
        table: Table,
        context: FitContext,
        model: ClusterModel,
        params: Batch,
        log_weights: Tensor,
        draws: list[Draw],
        labels: Tensor | None = None,
        *,
        by_size: bool = True,
    ) -> Tensor:
        """Store the clusters, and label all the user's rows. Return the order that they are put in.

        ``labels`` are those of the context's rows, if they are known already.
        """
        rows = context.rows
        if rows.count < table.rows.count:  # Rows of no weight get labels too.
            rows = model.encode(table.rows)
            labels = None
        if labels is None:
            labels = assign(rows, model, params, log_weights, context.power)[0]
        sizes = FitContext(rows, context.streams).counts(labels, len(params))
        order = largest_first(sizes * by_size)
        self._model = model
        self._params = params[order]
        self._log_weights = log_weights[order]
        self._power = context.power
        self._draws = draws
        self.labels_ = table.report(order.argsort()[labels], -1)
        self.n_clusters_ = len(params)
        self.weights_ = table.export(self._log_weights.exp().to(table.dtype))
        self.model_ = mixture_module(model, self._params, self._log_weights, table.dtype)
        # A module's first parameter is its location, or its basis.
        self.cluster_centers_ = table.export(next(self.model_.components.parameters()).data.clone())
        return order

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = getattr(self, "family", None)
        tags.input_tags.sparse = family == "vmf" or isinstance(family, VMFFamily)
        return tags

    def _as_mixture(self) -> tuple[str | Family, nn.Mixture]:
        """Return the family, and one component of it for each cluster."""
        return self.family, self.model_

    def _encode(self, x: Data, weight: ArrayLike | None = None) -> tuple[Table, Rows]:
        table = self._read_new(x, weight)
        return table, self._model.encode(table.rows)

    @numerical
    def predict(self, x: Data) -> Array:
        """Return each row's likeliest cluster, or −1 for an all-zero row.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.

        Returns:
            Labels [N].
        """
        table, rows = self._encode(x)
        labels = predict(rows, self._model, self._params, self._log_weights, self._power)
        return table.report(labels, -1)

    @numerical
    def predict_proba(self, x: Data) -> Array:
        """Return each row's probability of each cluster, [N, K]; zeros for an all-zero row.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
        """
        table, rows = self._encode(x)
        check_probabilities(table, self.n_clusters_)

        def shares(_: slice, x: Tensor) -> Tensor:
            logits = log_joint(self._model, x, self._params, self._log_weights, self._power)
            return logits.softmax(1)

        probabilities = rows.collect(shares, self.n_clusters_ * self._model.width)
        return table.report(probabilities.to(table.dtype), 0)

    def _log_density(self, rows: Rows) -> Tensor:
        if self._draws:
            return log_predictive(rows, self._draws)
        return log_density(rows, self._model, self._params, self._log_weights)

    @numerical
    def score_samples(self, x: Data) -> Array:
        """Return each row's log-density; after sampling, the posterior predictive one.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.

        Returns:
            [N].
        """
        table, rows = self._encode(x)
        return table.report(self._log_density(rows).to(table.dtype), -torch.inf)

    @numerical
    def score(self, x: Data, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean of :meth:`score_samples` over the usable rows.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.
        """
        rows = self._encode(x, sample_weight)[1]
        return float(rows.weights() @ self._log_density(rows)) / rows.total
