import pytest
import torch

from torchmix import nn
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.dp import slice_sweep
from torchmix._inference.dp.chain import start_chain
from torchmix.data import Rows
from torchmix.families import VMFFamily


@pytest.mark.parametrize("screened", [False, True])
def test_screening_leaves_the_sweep_as_it_is(screened, monkeypatch):
    """Two clusters overlap and the rest are apart: the share of rows that move is known."""
    monkeypatch.setattr(slice_sweep, "screens_well", lambda *_: screened)
    loc = torch.eye(16)[:6].index_add(0, torch.tensor([1]), 6 * torch.eye(16)[:1])
    x = nn.VonMisesFisher(loc, 200.0).sample((3000,)).flatten(0, 1)
    context, labels = FitContext(Rows.of(x), Streams(0, x.device)), torch.arange(6).repeat(3000)
    chain = start_chain(context, VMFFamily().bind(context.rows), labels, 6, 1.0)
    leaving = 1 - chain.model.scores(x, chain.params).softmax(1).gather(1, labels[:, None])
    after = slice_sweep.slice_sweep(context, chain)
    moved = (after.params.loc[after.labels] != chain.params.loc[labels]).any(1)
    assert leaving.sum() > 500
    assert abs(moved.sum() - leaving.sum()) < 4 * leaving.sum().sqrt()
