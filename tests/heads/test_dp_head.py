"""The Dirichlet process with a learned metric."""

import math
import pickle

import pytest
import torch
from sklearn.metrics import adjusted_rand_score as ari
from torch.testing import assert_close

import torchmix
from tests.guards import device_guard
from torchmix.heads import DPHead
from torchmix.heads._metric import Sizes, Table, draw_problems
from torchmix.heads._partition_loss import Process, row_choices, together
from torchmix.special import vmf_log_normalizer


def voices(labels):
    """Return rows whose classes differ in twelve columns, beside an offset and four loud ones."""
    who = torch.nn.functional.pad(torch.randn(int(labels.max()) + 1, 12), (0, 4))
    noise = torch.tensor([0.2] * 12 + [2.0] * 4) * torch.randn(*labels.shape, 16)
    return 20 + who[labels] + noise


def albums(count=12):
    labels = torch.randint(4, (count, 24)) + 4 * torch.arange(count)[:, None]
    return voices(labels), labels


def score(head, x, labels):
    return sum(map(ari, labels.cpu(), head(x).labels.cpu())) / len(x)


@pytest.mark.long
def test_a_fit_learns_what_tells_new_classes_apart_and_is_saved(device, tmp_path):
    classes = torch.arange(60).repeat(8)
    x, labels = (value.to(device) for value in albums())
    table = voices(classes).to(device)
    head = DPHead(16).to(device)
    before = score(head, x, labels)
    names = [f"speaker {k}" for k in classes.tolist()]
    with device_guard():
        assert head.fit(table, names) is head
        found = head(x)
    assert before < 0.3 and score(head, x, labels) > 0.9
    assert (found.same_probability - together(labels, labels >= 0)).abs().mean() < 0.05
    torchmix.save(head, tmp_path / "head")
    fresh = DPHead(16).to(device)
    fresh.load_state_dict(head.state_dict())
    for other in (
        torchmix.load(tmp_path / "head", device),
        pickle.loads(pickle.dumps(head)),
        fresh,
    ):
        assert_close(other(x), found)


def test_a_rows_choices_are_those_of_the_joint_law_of_partitions():
    x = torch.nn.functional.normalize(torch.randn(6, 5).double())
    labels = torch.tensor([0, 1, 0, 2, 0, 1])
    process = Process(5, *torch.tensor([3.0, 0.7, 2.0]).double().log())

    def log_joint(labels):
        groups = [x[labels == k] for k in labels.unique()]
        lengths = torch.stack([3 * rows.sum(0).norm() for rows in groups])
        prior = sum(math.log(0.7) + math.lgamma(len(rows)) for rows in groups)
        return prior + (vmf_log_normalizer(5, 0 * lengths) - vmf_log_normalizer(5, lengths)).sum()

    found = row_choices(process, x @ x.T, together(labels, labels >= 0)).exp()
    for row in range(6):
        others = torch.arange(6) != row
        options = [*labels[others].unique(), 9]
        exact = torch.stack([log_joint(labels.where(others, k)) / 2 for k in options]).softmax(0)
        chosen = [found[row, :6][labels == k].sum() for k in options[:-1]]
        assert_close(torch.stack([*chosen, found[row, 6]]), exact, atol=1e-6, rtol=0)


def test_an_encoder_trains_through_the_loss(device):
    encoder = torch.nn.Linear(16, 16).to(device)
    head = DPHead(16).to(device)
    optimizer = torch.optim.Adam([*encoder.parameters(), *head.parameters()], 0.02)
    for _ in range(60):
        x, labels = (value.to(device) for value in albums(4))
        optimizer.zero_grad()
        head.loss(encoder(x - 20), labels).backward()
        optimizer.step()
    assert all(parameter.grad.any() for parameter in head.parameters())
    x, labels = (value.to(device) for value in albums())
    assert score(head, encoder(x - 20), labels) > 0.7


def test_padding_may_hold_anything_and_changes_nothing():
    x, labels = albums(2)
    head = DPHead(16)
    padded = torch.cat([x - 20, torch.full((2, 3, 16), math.nan)], 1).requires_grad_()
    mask = (torch.arange(27) < 24).expand(2, -1)
    loss = head.loss(padded, torch.cat([labels, labels[:, :3]], 1), mask)
    assert_close(loss, head.loss(x - 20, labels))
    assert torch.autograd.grad(loss, padded)[0].isfinite().all()
    found = head(padded, mask)
    chance = found.same_probability
    assert torch.equal(found.labels[:, :24], head(x - 20).labels)
    assert (found.labels[:, 24:] == -1).all() and torch.equal(chance, chance.mT)
    assert torch.equal(chance.diagonal(0, 1, 2), mask.float()) and not chance[:, 24:].any()


def test_drawn_problems_hold_distinct_rows_with_their_own_classes():
    labels = (12 * torch.rand(200) ** 2).long().unique(return_inverse=True)[1]
    table = Table(torch.arange(200.0)[:, None], labels)
    problems = draw_problems(table, 100, Sizes(5, 30), torch.Generator().manual_seed(0))
    for x, classes, mask in zip(*problems, strict=True):
        rows = x[mask, 0].long()
        assert len(rows.unique()) == len(rows) > 0 and torch.equal(labels[rows], classes[mask])
    assert {len(y[mask].unique()) for _, y, mask in zip(*problems, strict=True)} == {1, 2, 3, 4, 5}


def test_bad_input_is_refused():
    x, labels = albums(2)
    head = DPHead(16)
    for call, cause in [
        (lambda: head(x[..., 1:]), "shape"),
        (lambda: head(x, labels[0] > 0), "mask"),
        (lambda: head(x * math.nan), "NaN"),
        (lambda: head.loss(x, labels.float()), "labels to hold an integer"),
        (lambda: head.fit(x[0], 0 * labels[0]), "two classes"),
        (lambda: head.fit(x[0], torch.arange(24)), "more labelled rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_loss_has_its_true_gradient():
    x, labels = albums(1)
    head = DPHead(16).double()
    rows = (x[:, :7] - 20).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: head.loss(rows, labels[:, :7]), rows)


@pytest.mark.long
def test_it_trains_under_lightning():
    from lightning.pytorch import LightningModule, Trainer

    class Model(LightningModule):
        def __init__(self):
            super().__init__()
            self.head = DPHead(16)

        def training_step(self, batch):
            return self.head.loss(*batch)

        def predict_step(self, batch):
            return self.head(batch[0]).labels

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

    x, labels = albums(40)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x - 20, labels), 4)
    trainer = Trainer(max_epochs=6, precision="bf16-mixed", accelerator="cpu", barebones=True)
    trainer.fit(model := Model(), loader)
    assert sum(map(ari, labels, torch.cat(trainer.predict(model, loader)))) / 40 > 0.7
