import numpy as np
import pytest
import torch

from tests.estimators import topics
from torchmix import DPMixture, nn
from torchmix._core.draws import Streams
from torchmix._inference.batched import sampler
from torchmix._inference.context import FitContext
from torchmix._inference.dp import leads
from torchmix._inference.dp import slice_sweep as sweeping
from torchmix._inference.dp.chain import start_chain
from torchmix._inference.dp.slice_sweep import slice_sweep
from torchmix._inference.dp.stack import Stepper
from torchmix._inference.dp.step import Step
from torchmix.data import Rows
from torchmix.families import VMFFamily


@pytest.fixture
def skipped(monkeypatch):
    """Let small fits use leads, and collect the share of rows that each sweep skips."""
    monkeypatch.setattr(leads, "_LEAST_WORK", 0)
    monkeypatch.setattr(leads, "_FEWEST_CLUSTERS", 0)
    shares, sure = [], leads.Leads.staying

    def recorded(*arguments):
        found = sure(*arguments)
        shares.append(0 if found is None else float(found.float().mean()))
        return found

    monkeypatch.setattr(leads.Leads, "staying", recorded)
    return shares


@pytest.mark.parametrize("rough", [False, True])
def test_as_many_rows_move_as_should(rough, skipped, monkeypatch):
    """Two clusters overlap and the rest are apart: the share of rows that move is known."""
    monkeypatch.setattr(leads, "screens_well", lambda *_: rough)
    loc = torch.eye(16)[:6].index_add(0, torch.tensor([1]), 6 * torch.eye(16)[:1])
    x = nn.VonMisesFisher(loc, 200.0).sample((3000,)).flatten(0, 1)
    context, labels = FitContext(Rows.of(x), Streams(0, x.device)), torch.arange(6).repeat(3000)
    chain = start_chain(context, VMFFamily().bind(context.rows), labels, 6, 1.0)
    leaving = 1 - chain.model.scores(x, chain.params).softmax(1).gather(1, labels[:, None])
    after = slice_sweep(context, chain, torch.zeros(6).double(), leads.Leads())[0]
    moved = (after.params.loc[after.labels] != chain.params.loc[labels]).any(1)
    assert leaving.sum() > 500 and skipped[0] > 0.6
    assert abs(moved.sum() - leaving.sum()) < 4 * leaving.sum().sqrt()


def test_leads_change_no_label_while_clusters_split_and_open(skipped, monkeypatch):
    monkeypatch.setattr(leads, "_PAUSE", 2)  # The lone rows' clusters soon wear the leads out.
    x, y = topics([150] * 20 + [1] * 3, 64, 0.9)
    x, y = x.double(), y % 20  # Lone rows start in other clusters, and four start halved.
    y = y + 20 * ((y >= 16) & (torch.arange(len(y)) % 2 == 0))
    model = DPMixture(init=y, n_warmup=0, n_samples=80, keep_samples=True, random_state=0)
    with_leads = model.fit(x).label_samples_
    assert np.sum(np.array(skipped) > 0.5) >= 5 and len(set(model.trace_["n_clusters"])) > 1
    monkeypatch.setattr(leads.Leads, "staying", lambda *_: None)
    assert torch.equal(model.fit(x).label_samples_, with_leads)


def test_a_sweep_that_runs_short_of_sticks_keeps_the_prior(monkeypatch):
    """Under a flat likelihood, chains that start from the prior must stay in it."""
    monkeypatch.setattr(sweeping, "_FEW_SLOTS", 1)
    monkeypatch.setattr(sweeping, "_STICKS_A_SLOT", 1)
    copies, size, alpha = 4000, 4, 12.0
    labels = torch.zeros(copies, size, dtype=torch.long)
    for row in range(1, size):  # The Chinese restaurant process.
        earlier = labels.gather(1, torch.randint(row, (copies, 1)))[:, 0]
        labels[:, row] = earlier.where(torch.rand(copies) < row / (row + alpha), row)
    x = torch.eye(size).expand(copies, -1, -1)
    sizes = torch.full((copies,), size)
    stack, model, _ = sampler.bind(VMFFamily(1e-9), x, sizes, 1.0, Streams(0, x.device), 5)
    chain = sampler.fitted(stack, model, labels, torch.full((copies,), alpha).double())
    for _ in range(12):
        chain = stack.packed(Stepper(stack, Step(0))(chain, 0)[0])
    counts = (stack.counts(chain) > 0).sum(1).double()
    expected = sum(alpha / (alpha + row) for row in range(size))
    assert abs(counts.mean() - expected) < 4 * counts.std() / copies**0.5
    assert (counts != labels.sort(1).values.diff(dim=1).count_nonzero(1) + 1).double().mean() > 0.1
