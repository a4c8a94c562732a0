"""What tells one fit from any other, so that it resumes only its own checkpoint.

Ranks compare their settings in the same terms.
"""

import hashlib
import numbers
from collections.abc import Mapping

import numpy as np
from sklearn.base import BaseEstimator
from torch import Tensor

from .._core.geoopt import Manifold
from .._core.team import Team
from .._inference.context import FitContext
from ..data import Rows, Source, Table
from ..manifolds import describe_manifold

# Settings that may change between a checkpoint and the run that resumes it.
_INCIDENTAL = ("checkpoint", "checkpoint_every", "progress", "device")
Plain = bool | int | float | str | None


def _plain(value: object, depth: int = 0) -> Plain:
    """Return a setting as a value that is equal exactly when the settings mean the same."""
    if isinstance(value, Manifold):
        value = describe_manifold(value) or {type(value).__name__: value.state_dict()}
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, list | tuple) and all(np.isscalar(item) for item in value):
        value = np.asarray(value)
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
        if isinstance(value, list):
            return "sha256 " + hashlib.sha256(repr(value).encode()).hexdigest()
    if isinstance(value, Plain):
        return value
    if hasattr(value, "__qualname__") or depth > 8:  # A function or class, or a circle.
        return getattr(value, "__qualname__", type(value).__name__)
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    parts = value if isinstance(value, Mapping) else getattr(value, "__dict__", None)
    if parts is None:
        return repr(value)
    inner = sorted(f"{key}={_plain(part, depth + 1)!r}" for key, part in parts.items())
    return f"{type(value).__name__}({', '.join(inner)})"


def _sample_of_data(rows: Rows) -> str:
    """Describe the rows by their number, their shape, and a checksum of 64 of them."""
    probe = rows.take(rows.arange(64) * (rows.count - 1) // 63).flatten(1).double()
    checksum = float((rows.arange(probe.numel()).view_as(probe).sin() * probe).sum())
    return f"{len(rows)} of {rows.count}, {tuple(rows.shape)}, {rows.total:.6g}, {checksum:.4g}"


def fit_identity(estimator: BaseEstimator, table: Table, context: FitContext) -> dict[str, Plain]:
    """Return every setting, and checksums of all of this rank's rows and weights."""
    settings = estimator.get_params(deep=False)
    if not isinstance(settings["random_state"], numbers.Integral | None):
        settings["random_state"] = f"a generator that gave {context.streams.shared.initial_seed()}"
    identity = {name: _plain(value) for name, value in settings.items() if name not in _INCIDENTAL}
    weight = table.rows.weight
    return identity | {
        "estimator": type(estimator).__name__ + type(settings.get("family")).__name__,
        "data": _sample_of_data(context.rows),
        "the data's checksum": table.source.digest() if table.source else None,
        "sample_weight": None if weight is None else Source(weight).digest(),
    }


def check_same_settings(estimator: BaseEstimator, team: Team) -> None:
    """Raise on every rank if their settings differ, as they would then take different steps."""
    settings = estimator.get_params(deep=False)
    for name in ("random_state", "device", "progress"):  # Rank 0's seed serves all.
        del settings[name]
    settings["checkpoint"] = settings.get("checkpoint") is not None
    if not isinstance(settings.get("init", 0), numbers.Integral):
        settings["init"] = "labels"  # Each rank gives those of its own rows.
    mine = {"estimator": type(estimator).__name__} | {k: _plain(v) for k, v in settings.items()}
    first, *others = team.gather(mine)
    for rank, theirs in enumerate(others, 1):
        for name, value in first.items():
            if theirs.get(name) != value:
                raise ValueError(
                    f"expected the same settings on all ranks, but {name} is {value!r} on rank 0 "
                    f"and {theirs.get(name)!r} on rank {rank}"
                )
