"""A kind of cluster before it has seen any rows, and what its binding to them needs."""

from abc import ABC, abstractmethod

import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from .._core.groups import soft_sum
from ..data import Rows, Space, Vectors
from ._base import ClusterModel
from ._maximiser import Maximiser


class Family(BaseEstimator, ABC):
    """The settings of a kind of cluster, before it has seen any data."""

    def space(self) -> Space:
        """Check the settings, and return the kind of row that this family takes."""
        return Vectors()

    @abstractmethod
    def bind(self, rows: Rows) -> ClusterModel:
        """Return the model for these rows, with its prior scaled to them.

        Args:
            rows: this rank's checked rows.
        """

    def maximiser(self) -> Maximiser:
        """Return the differentiable steps of EM, which only ``functional.fit_mixture`` needs."""
        raise TypeError(
            f"fit_mixture needs the method maximiser, which {type(self).__name__} lacks"
        )


def bind_checked(family: Family, rows: Rows) -> ClusterModel:
    """Return a family's model, once sure that a fit won't end at a method that it lacks."""
    model = family.bind(rows)
    if not isinstance(model, ClusterModel):
        raise TypeError(f"{type(family).__name__}.bind must return a ClusterModel, got {model!r}")
    kind = type(model)
    if kind.module is ClusterModel.module:
        raise TypeError(f"{kind.__name__} needs the method module, which makes a fit's model_")
    if model.bounded and kind.paired is ClusterModel.paired:
        raise TypeError(f"{kind.__name__} needs the method paired, since its scores are bounds")
    return model


def resolution(rows: Rows) -> float:
    """Return the least mean of 1 − cosine that the rows' dtype can tell from zero."""
    return max(2 * torch.finfo(rows.like.dtype).eps, 1e-10)


def mean_row(rows: Rows) -> Tensor:
    """Return the weighted mean [D] of the rows on all ranks."""
    return rows.sum(lambda part, x: soft_sum(x, rows.weights(part)[:, None]))[0] / rows.total
