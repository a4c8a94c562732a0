"""Prediction from a fitted mixture of any family."""

from typing import Any

import torch
from torch import Tensor

from .. import nn
from ..data import Batch, Rows
from ..data._table import Table
from ..families import ClusterModel, VMFFamily
from ..inference._passes import Task, assign, log_density, log_joint
from ..inference._sampler import Draw
from ..inference._summary import log_predictive
from ._base import Clusterer, numerical


def mixture_module(
    model: ClusterModel, params: Batch, log_weights: Tensor, dtype: torch.dtype
) -> nn.Mixture:
    """Return the clusters as a module that can be trained further."""
    with torch.inference_mode(False):
        return nn.Mixture(model.module(params), log_weights).to(dtype)


class MixtureEstimator(Clusterer):
    """Keeps one clustering for labels, and any posterior draws for densities."""

    def _keep(
        self,
        table: Table,
        task: Task,
        model: ClusterModel,
        params: Batch,
        log_weights: Tensor,
        draws: list[Draw],
    ) -> None:
        """Store the clusters, numbered from the largest, and label all the user's rows."""
        rows = task.rows if len(task.rows) == len(table.rows) else model.encode(table.rows)
        labels = assign(rows, model, params, log_weights, task.power)[0]
        order = (
            Task(rows, task.streams)
            .counts(labels, len(params))
            .argsort(descending=True, stable=True)
        )
        self._model, self._params, self._log_weights = model, params[order], log_weights[order]
        self._power, self._draws = task.power, draws
        self.labels_ = table.report(order.argsort()[labels], -1)
        self.n_clusters_ = len(params)
        self.weights_ = table.export(self._log_weights.exp().to(table.dtype))
        self.model_ = mixture_module(model, self._params, self._log_weights, table.dtype)
        # A module's first parameter is its location, or its basis.
        self.cluster_centers_ = table.export(next(self.model_.components.parameters()).data.clone())

    def __sklearn_tags__(self) -> Any:
        tags, family = super().__sklearn_tags__(), getattr(self, "family", None)
        tags.input_tags.sparse = family == "vmf" or isinstance(family, VMFFamily)
        return tags

    def _as_mixture(self) -> tuple[Any, nn.Mixture]:
        """Return the family, and one component of it for each cluster."""
        return self.family, self.model_

    def _encode(self, x: Any, weight: Any = None) -> tuple[Table, Rows]:
        table = self._read_new(x, weight)
        return table, self._model.encode(table.rows)

    @numerical
    def predict(self, x: Any) -> Any:
        """Return each row's likeliest cluster, or −1 for an all-zero row."""
        table, rows = self._encode(x)
        return table.report(
            assign(rows, self._model, self._params, self._log_weights, self._power)[0], -1
        )

    @numerical
    def predict_proba(self, x: Any) -> Any:
        """Return each row's probability of each cluster, [N, K]; zeros for an all-zero row."""
        table, rows = self._encode(x)

        def shares(_: slice, x: Tensor) -> Tensor:
            return log_joint(self._model, x, self._params, self._log_weights, self._power).softmax(
                1
            )

        return table.report(
            rows.collect(shares, self.n_clusters_ * self._model.width).to(table.dtype), 0
        )

    def _log_density(self, rows: Rows) -> Tensor:
        if self._draws:
            return log_predictive(rows, self._draws)
        return log_density(rows, self._model, self._params, self._log_weights)

    @numerical
    def score_samples(self, x: Any) -> Any:
        """Return each row's log-density; after sampling, the posterior predictive one."""
        table, rows = self._encode(x)
        return table.report(self._log_density(rows).to(table.dtype), -torch.inf)

    @numerical
    def score(self, x: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean of :meth:`score_samples` over the usable rows."""
        rows = self._encode(x, sample_weight)[1]
        return float(rows.weights() @ self._log_density(rows)) / rows.total
