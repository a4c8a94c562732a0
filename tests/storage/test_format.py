"""What each stored object writes is listed in docs/format.md, so that no rename goes unnoticed."""

import dataclasses
import io
import pickle
import re
from pathlib import Path

import pytest
import torch

import torchmix
from tests.estimators import make
from tests.storage import write_edited, write_pickles
from tests.storage.test_released import RESUMABLE, every_version
from torchmix._storage.archive import read_archive
from torchmix._storage.registry import NAMES

PAGE = Path(__file__).parents[2] / "docs/format.md"
OF_EVERY_MODULE = set(vars(torch.nn.Module()))
pytestmark = pytest.mark.filterwarnings("ignore")


def stored_objects(root):
    """Return every object under ``root`` whose class has a lasting name."""
    found = []

    class Spy(pickle.Pickler):
        def persistent_id(self, value):
            if type(value) in NAMES and type(value).__module__.startswith("torchmix."):
                found.append(value)

    Spy(io.BytesIO()).dump(root)
    return found


def written(folder):
    """Return the attributes that objects of every kind write, by their lasting names."""
    roots = [*write_pickles.estimators(), *write_pickles.modules()]
    write_edited.write(folder)
    roots.append(torchmix.load(folder / "edited.pt"))
    for name in RESUMABLE:
        make(name, checkpoint=folder / name).fit(write_pickles.rows(name))
        roots.append(read_archive(folder / name, torch.device("cpu")))
    names = {}
    for value in stored_objects(roots):
        own = {*vars(value)} - OF_EVERY_MODULE
        for kind in ("_parameters", "_buffers", "_modules"):
            own.update(vars(value).get(kind, ()))
        names.setdefault(NAMES[type(value)], set()).update(own)
    return names


@pytest.mark.long
def test_the_page_lists_what_is_written(tmp_path):
    rows = re.findall(r"^\| `(.+?)` \|(.*)\|$", PAGE.read_text(), re.MULTILINE)
    listed = {name: set(re.findall(r"\w+", attributes)) for name, attributes in rows}
    assert written(tmp_path) == listed, "this changes the format; see CONTRIBUTING.md"


@every_version
def test_old_objects_get_every_field_from_a_migration_and_none_from_their_class(folder):
    roots = [pickle.loads((folder / "everything.pkl").read_bytes())]
    roots += [read_archive(path, torch.device("cpu")) for path in folder.glob("interrupted-*")]
    for value in filter(dataclasses.is_dataclass, stored_objects(roots)):
        assert {field.name for field in dataclasses.fields(value)} <= {*vars(value)}, type(value)
