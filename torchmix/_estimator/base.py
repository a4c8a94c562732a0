"""What all estimators share: reading data, randomness, checkpoints and the form of results."""

import os

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._core.aliases import Array, ArrayLike, Data, Device, FilePath, Seed
from .._core.arguments import check_integer
from .._core.draws import Streams, draw_seed
from .._core.limits import check_memory
from .._core.team import Team
from .._inference.checkpoint import Checkpoint
from .._inference.context import FitContext
from ..data import Rows, Space, Table, as_source, read_few, read_table, weighted_rows
from .either_x import EitherX
from .identity import check_same_settings, fit_identity


class Estimator(EitherX, BaseEstimator):
    """A fit starts with :meth:`_read_fit`, and ends with :meth:`_remember`."""

    random_state: Seed
    device: Device
    progress: bool | None
    checkpoint: FilePath | None
    checkpoint_every: int

    def _team(self) -> Team:
        team = Team(getattr(self, "distributed", False))
        if team.size > 1:
            check_same_settings(self, team)
        return team

    def _read_fit(
        self, x: Data, space: Space, weight: ArrayLike | None
    ) -> tuple[Table, FitContext, Tensor | None]:
        """Return the data, the context on its weighted rows, and their positions if not all."""
        table = read_table(x, space, weight, self.device, team=self._team(), fitting=True)
        return self._context(table)

    def _context(self, table: Table) -> tuple[Table, FitContext, Tensor | None]:
        rows, index = weighted_rows(table)
        streams = Streams(draw_seed(self.random_state), rows.device, rows.team)
        return table, FitContext(rows, streams), index

    def _remember(self, table: Table) -> None:
        """Record what new rows must look like. It marks the estimator as fitted."""
        rows = table.rows
        self.__dict__.pop("feature_names_in_", None)
        if table.names is not None:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        self._space = table.space
        self._like = rows.zeros(0, *rows.shape)
        self.n_features_in_ = rows.shape[-1]

    def _read_new(
        self,
        x: Data,
        weight: ArrayLike | None = None,
        allow_empty: bool = False,
        team: Team | None = None,
    ) -> Table:
        if not hasattr(self, "n_features_in_"):
            check_is_fitted(self, "n_features_in_")
        names = list(getattr(self, "feature_names_in_", ()))
        if weight is None and team is None and (table := read_few(x, self._space, self._like)):
            table.names = names or None
            return table
        source = as_source(x, self._space)
        shape = tuple(self._like.shape[1:])
        if names and source.names and names != source.names:
            raise ValueError(f"expected the columns {names}, as in the fit, got {source.names}")
        is_table = len(source.shape) == 2 and len(shape) == 1
        if is_table and source.shape[0] and source.shape[1:] != shape:
            raise ValueError(
                f"X has {source.shape[1]} features, but {type(self).__name__} is expecting "
                f"{shape[0]} features as input."
            )
        table = read_table(
            source,
            self._space,
            weight,
            self._like.device,
            shape=shape,
            allow_empty=allow_empty,
            team=team,
        )
        table.names = names or table.names  # An unnamed batch leaves the names as they are.
        return table

    def _checkpoint(self, table: Table, context: FitContext) -> Checkpoint | None:
        """Return the checkpoint that the settings ask for, tied to them and to the data."""
        location = self.checkpoint
        every = self.checkpoint_every
        check_integer("checkpoint_every", every)
        if location is None:
            return None
        if not isinstance(location, str | os.PathLike):
            raise ValueError(f"checkpoint must be None or a path, got {location!r}")
        return Checkpoint(context, location, every, fit_identity(self, table, context))


class Clusterer(ClusterMixin, Estimator):
    """An estimator that labels rows."""

    labels_: Array

    def fit_predict(
        self, x: Data, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Fit, and return ``labels_``.

        Args:
            x: rows [N, ...], as a tensor, an array, a table, a loader or files.
            y: ignored.
            sample_weight: [N]; a row of weight w counts as w copies.

        Returns:
            Labels [N].
        """
        return self.fit(x, y, sample_weight).labels_


def check_enough_rows(name: str, count: int, rows: Rows) -> None:
    """Raise if there are more clusters than rows."""
    if count > rows.count:
        raise ValueError(
            f"expected at least {name}={count} usable rows, got n_samples={rows.count}"
        )


def check_probabilities(table: Table, count: int) -> None:
    """Refuse to form more probabilities than memory holds."""
    what = f"the probabilities of {table.size:,} rows in {count:,} clusters"
    needed = float(table.size) * count * table.rows.like.element_size()
    check_memory(needed, table.rows.device, what, "pass the rows in parts, or use predict")
