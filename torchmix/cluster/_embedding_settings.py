"""Checks of what a user asks of ``EmbeddingClustering``, with errors that name the settings."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.aliases import ArrayLike
from .._core.arguments import check_integer, check_number
from .._inference.embeddings.bounds import Bounds
from .._inference.embeddings.lineage import Lineage
from ..data import first_few

_BOUNDS = "n_clusters", "min_clusters", "max_clusters", "min_cluster_size", "distance_threshold"
#: The settings that choose the level. If one changes, all rows must be clustered again.
LEVEL_SETTINGS = *_BOUNDS, "noise"


def read_bounds(settings: dict[str, Any], classes: int, total: float) -> Bounds:
    """Check the settings, for so many known ``classes`` among rows of this ``total`` weight."""
    for name in ("n_clusters", "min_clusters", "max_clusters"):
        check_integer(name, settings[name], optional=True)
    check_integer("min_cluster_size", settings["min_cluster_size"])
    check_number("distance_threshold", settings["distance_threshold"], zero=True, optional=True)
    check_integer("n_runs", settings["n_runs"])
    check_integer("max_rows", settings["max_rows"], 100, optional=True)
    if not isinstance(settings["noise"], bool | np.bool_):
        raise ValueError(f"noise must be True or False, got {settings['noise']!r}")

    def named(*names: str) -> str:
        return " and ".join(f"{name}={settings[name]}" for name in names)

    if settings["n_clusters"] is not None and settings["distance_threshold"] is not None:
        raise ValueError(
            f"{named('n_clusters', 'distance_threshold')} each choose a level; give one"
        )
    lower = [name for name in ("n_clusters", "min_clusters") if settings[name]]
    upper = [name for name in ("n_clusters", "max_clusters") if settings[name]]
    for low, high in ((low, high) for low in lower for high in upper):
        if settings[low] > settings[high]:
            raise ValueError(f"{named(low, high)} contradict each other")
    for name, needed in (*((name, classes) for name in upper), ("max_rows", 2 * classes)):
        if (room := settings[name]) is not None and room < needed:
            raise ValueError(
                f"expected {name} of at least {needed} for {classes} known classes, got {room}"
            )
    bounds = bounds_of(settings)
    rows = int(bounds.fewest * bounds.smallest)
    if rows > total and (lower or not settings["noise"]):
        raise ValueError(
            f"expected at least {rows} rows for {named(*lower[:1], 'min_cluster_size')}, got "
            f"{total:g}"
        )
    return bounds


def bounds_of(settings: dict[str, Any]) -> Bounds:
    """Return the bounds that checked settings ask for."""
    fewest = int(settings["n_clusters"] or settings["min_clusters"] or 1)
    most = settings["n_clusters"] or settings["max_clusters"]
    # A size of 1 asks for nothing, even where rows weigh less than that.
    smallest = int(settings["min_cluster_size"]) if settings["min_cluster_size"] > 1 else 0
    distance = settings["distance_threshold"]
    given = [name for name in _BOUNDS if settings[name] is not None]
    given = [name for name in given if smallest or name != "min_cluster_size"]
    names = " and ".join(f"{name}={settings[name]}" for name in given)
    return Bounds(fewest, most and int(most), smallest, distance and float(distance), names)


def read_integers(name: str, values: ArrayLike | int, device: torch.device) -> Tensor:
    """Return the distinct integers that a user lists, in their order."""
    listed = values.tolist() if isinstance(values, Tensor) else values
    array = np.atleast_1d(list(listed) if isinstance(listed, set | frozenset) else listed)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        hint = "; np.flatnonzero turns a mask into positions" if array.dtype == bool else ""
        raise ValueError(
            f"expected {name} to be integers, got {array.dtype} of shape {list(array.shape)}{hint}"
        )
    return torch.tensor([*dict.fromkeys(array.tolist())], dtype=torch.long, device=device)


def read_pairs(pairs: ArrayLike, rows: int, device: torch.device) -> Tensor:
    """Return pairs [P, 2] of positions among so many rows."""
    array = np.asarray(pairs.cpu() if isinstance(pairs, Tensor) else pairs)
    array = array[None] if array.shape == (2,) else array
    if array.size and (array.shape[1:] != (2,) or array.dtype.kind not in "iu"):
        raise ValueError(
            f"expected pairs to be integers of shape [P, 2], got {array.dtype} of shape "
            f"{list(array.shape)}"
        )
    positions = torch.tensor(array.astype(np.int64).reshape(-1, 2), device=device)
    if len(bad := positions[(positions < 0) | (positions >= rows)]):
        raise ValueError(f"expected rows from 0 to {rows - 1}, got {first_few(bad)}")
    return positions


def read_answers(same: ArrayLike | bool, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return which of so many pairs a user has answered, and those answers."""
    given = np.asarray(same.cpu() if isinstance(same, Tensor) else same, dtype=object)
    entries = given.tolist() if given.ndim else [given.item()] * count
    if given.ndim > 1 or len(entries) != count:
        raise ValueError(f"expected same to have {count} answers, got shape {list(given.shape)}")
    for number, entry in enumerate(entries):
        if not (entry is None or (isinstance(entry, Real | np.bool_) and entry in (0, 1))):
            raise ValueError(
                f"expected same to hold True, False or None, but answer {number} is {entry!r:.60}"
            )
    told = [entry is not None for entry in entries]
    answers = [bool(entry) for entry in entries if entry is not None]
    both = torch.tensor(told + answers, dtype=torch.bool, device=device)
    return both[:count], both[count:]


def check_ids(ids: Tensor, lineage: Lineage) -> None:
    """Raise unless every id is that of a present cluster."""
    if len(bad := ids[(ids < 0) | (ids >= len(lineage))]):
        raise ValueError(f"expected clusters from 0 to {len(lineage) - 1}, got {first_few(bad)}")
    if len(gone := ids[lineage.successor[ids] != ids]):
        heirs = first_few(lineage.successor[gone])
        raise ValueError(f"the clusters {first_few(gone)} have merged into {heirs}")
