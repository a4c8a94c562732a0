"""Which files hold a table's rows, and in which order."""

import glob
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from .._core.advice import ShardWarning, warn
from .._core.aliases import FilePath
from ._shards import SHARDS, ParquetShard, optional, shard_kind

# Beside these, a folder also keeps the files of rows that were deleted or replaced.
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def _numerical(path: Path) -> list[str | int]:
    """Order part-2 before part-10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _is_hidden(path: Path) -> bool:
    """Writers leave their own records and unfinished files under such names."""
    return path.name.startswith((".", "_"))


def _walk(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the files at or under a path, through links, but not those in hidden folders."""
    if not path.exists():
        raise ValueError(f"{path} is a link to {os.readlink(path)}, which does not exist")
    if not path.is_dir():
        yield path
        return
    if path.resolve() in above:
        raise ValueError(f"{path} is a link to a folder that holds it")
    for entry in path.iterdir():
        if entry.is_file() or not _is_hidden(entry):
            yield from _walk(entry, (*above, path.resolve()))


def _check_no_table_log(shards: list[Path]) -> None:
    for folder in {folder for shard in shards for folder in shard.parents}:
        for log, name in _TABLE_LOGS.items():
            if glob.glob(log, root_dir=folder):
                raise ValueError(
                    f"{folder} is a {name} table, whose folder also holds deleted rows. Read it "
                    "with its own library, and pass those rows or their batches"
                )


def _of_saved_datasets(shards: list[Path]) -> list[Path]:
    """Leave out what Hugging Face caches beside the shards that ``save_to_disk`` has listed."""
    for folder in {shard.parent for shard in shards if shard.suffix == ".arrow"}:
        record = folder / "state.json"
        entries = json.loads(record.read_bytes()).get("_data_files") if record.exists() else None
        listed = {folder / entry["filename"] for entry in entries or ()}
        if missing := [path for path in listed if not path.exists()]:
            raise ValueError(f"{record} lists {missing[0]}, which does not exist")
        shards = [path for path in shards if not listed or path.parent != folder or path in listed]
    return shards


def _check_others(shards: list[Path], others: list[Path]) -> None:
    """Refuse a file that is named like one more shard, but is of no format that is read."""

    def stem(path: Path) -> str:
        return str(path.with_name(path.name.split(".")[0] or path.name))

    stems = set(map(stem, shards))
    patterns = {re.sub(r"\d+", "0", name) for name in stems}
    for path in others:
        alike = stem(path) not in stems and re.sub(r"\d+", "0", stem(path)) in patterns
        if alike and path.stat().st_size:
            raise ValueError(
                f"{path} is named like a shard, but is no {', '.join(SHARDS)} file; convert or "
                "remove it, or pass a list of the files to read"
            )


def _as_pandas_orders(location: Path, shards: list[Path]) -> list[Path]:
    """Return Parquet files in the order in which pyarrow, and so pandas, reads a folder."""
    if location.is_dir():
        no_columns = optional("pyarrow").schema([])
        listed = optional("pyarrow.dataset").dataset(location, no_columns).files
        place = {Path(name): number for number, name in enumerate(listed)}
        ordered = sorted(shards, key=place.__getitem__)
    else:
        ordered = sorted(shards, key=str)
    for read, numbered in zip(ordered, sorted(shards, key=_numerical), strict=True):
        # Names that only happen to hold digits, such as hashes, have no order to expect.
        if read != numbered and _numerical(read)[::2] == _numerical(numbered)[::2]:
            warn(
                ShardWarning,
                f"Parquet files are read in the order of pandas, so {read} comes before "
                f"{numbered}. For the numerical order, pass a list of the files in that order",
            )
            break
    return ordered


def list_shards(location: FilePath) -> list[Path]:
    """Return the files that a file's name, a folder or a pattern stands for, in order."""
    path = Path(location).expanduser().absolute()
    if path.is_file() and shard_kind(path):
        return [path]
    if os.path.lexists(path):
        matches = [path]
    else:
        names = glob.glob(os.path.expanduser(location), recursive=True)
        matches = [Path(name).absolute() for name in names if not _is_hidden(Path(name))]
    found = {file: shard_kind(file) for match in matches for file in _walk(match)}
    shards = [file for file, kind in found.items() if kind and not _is_hidden(file)]
    if not shards:
        kinds = sorted({file.suffix for file in found})
        raise ValueError(
            f"expected rows, but found no {', '.join(SHARDS)} file at {os.fspath(location)!r}"
            + (f", only {kinds}" if kinds else "; if that is a text, embed it first")
        )
    _check_no_table_log(shards)
    _check_others(shards, [file for file, kind in found.items() if not kind])
    parquet = all(found[file] is ParquetShard for file in shards)
    for file in found:
        if file.name.startswith("_") and file.suffix.lower() in SHARDS:
            message = f"{file} has a name that hides it; rename it, or pass a list of the files"
            if not parquet:
                raise ValueError(message)
            warn(ShardWarning, f"{message}. It is left out, as it is by pandas")
    if parquet:
        return _as_pandas_orders(path, shards)
    return sorted(_of_saved_datasets(shards), key=_numerical)
