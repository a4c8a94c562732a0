import pytest
import torch

from torchmix import nn
from torchmix.data import Rows
from torchmix.data._team import Streams
from torchmix.families import VMFFamily
from torchmix.inference import _slice
from torchmix.inference._chain import start_chain
from torchmix.inference._passes import Task, draw_labels


@pytest.mark.parametrize("count", [3, 80, 131])
def test_labels_are_drawn_by_their_probabilities(count):
    logits = torch.randn(count).index_fill(0, torch.tensor([1]), -torch.inf)
    shares = draw_labels(logits.repeat(50_000, 1), None).bincount(minlength=count) / 50_000
    expected = logits.softmax(0)
    assert ((shares - expected).abs() <= 4.5 * (expected / 50_000).sqrt()).all()


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("screened", [False, True])
def test_shortcuts_leave_the_sweep_as_it_is(screened, crowded, monkeypatch):
    """Two clusters overlap and the rest are apart: the share of rows that move is known."""
    monkeypatch.setattr(_slice, "screens_well", lambda *_: screened)
    monkeypatch.setattr(_slice, "_CROWDED", 0 if crowded else torch.inf)
    loc = torch.eye(16)[:6].index_add(0, torch.tensor([1]), 6 * torch.eye(16)[:1])
    x = nn.VonMisesFisher(loc, 200.0).sample((3000,)).flatten(0, 1)
    task, labels = Task(Rows.of(x), Streams(0, x.device)), torch.arange(6).repeat(3000)
    chain = start_chain(task, VMFFamily().bind(task.rows), labels, 6, 1.0)
    leaving = 1 - chain.model.scores(x, chain.params).softmax(1).gather(1, labels[:, None])
    after = _slice.slice_sweep(task, chain)
    moved = (after.params.loc[after.labels] != chain.params.loc[labels]).any(1)
    assert leaving.sum() > 500
    assert abs(moved.sum() - leaving.sum()) < 4 * leaving.sum().sqrt()
