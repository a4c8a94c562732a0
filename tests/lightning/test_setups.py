"""DeepClustering with other people's callbacks, optimizers and batches."""

import functools

import pytest
import torch
from lightning.pytorch import callbacks
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from tests.estimators import same_clusters, topics
from tests.guards import needs_recent_torch
from tests.lightning.test_trainer import Own, X, Y, encoder, loader, trainer
from tests.storage.test_released import RELEASED
from torchmix._core.geoopt import geoopt
from torchmix.heads import Adapter
from torchmix.lightning import DeepClustering, SplitMerge
from torchmix.lightning._partners import Partners
from torchmix.lightning._terms import contrast_with_sample

pytestmark = pytest.mark.filterwarnings("ignore")
averaging = pytest.mark.skipif(
    not hasattr(callbacks, "EMAWeightAveraging"), reason="this Lightning doesn't average"
)


@averaging
@pytest.mark.parametrize("name", ["EMAWeightAveraging", "WeightAveraging"])
@pytest.mark.parametrize("order", [1, -1])
def test_averaging_leaves_a_users_head_whole(name, order):
    model = Own()
    trainer(3, callbacks=[SplitMerge(), getattr(callbacks, name)()][::order]).fit(model, loader(X))
    assert same_clusters(model.clusters(X).labels, Y)


@averaging
def test_a_lagging_average_of_the_encoder_gets_clusters_of_its_own(tmp_path):
    """The encoder runs far from its average, on whose rows its own head would fail."""
    model = DeepClustering(8, encoder(), max_clusters=16, lr=0.2)
    options = {"enable_checkpointing": True, "default_root_dir": tmp_path}
    run = trainer(4, callbacks=[callbacks.EMAWeightAveraging()], **options)
    run.fit(model, loader(X), loader(X, Y))
    assert same_clusters(model(X), Y) and run.callback_metrics["val_ari"] == 1
    path = run.checkpoint_callback.best_model_path
    latest = torch.load(path, weights_only=True)["current_model_state"]["encoder.weight"]
    # The average starts after the first step, which is of about 0.2.
    moved = [(v - encoder().weight).abs().max() for v in (model.encoder.weight, latest)]
    assert moved[0] < 0.3 and moved[1] > 0.9
    assert same_clusters(DeepClustering.load_from_checkpoint(path, encoder=encoder())(X), Y)


@pytest.mark.parametrize(
    ("factory", "kind", "lr"),
    [
        (None, torch.optim.Adam, 0.01),
        (torch.optim.AdamW, torch.optim.AdamW, 0.01),
        (functools.partial(torch.optim.SGD, momentum=0.9), torch.optim.SGD, 0.01),
        (functools.partial(torch.optim.SGD, lr=0.04), torch.optim.SGD, 0.04),
        (lambda parameters: torch.optim.RMSprop(parameters, 0.02), torch.optim.RMSprop, 0.02),
    ],
)
def test_the_encoder_has_torchs_optimizer_and_a_scheduler(factory, kind, lr):
    scheduler = functools.partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
    model = DeepClustering(8, encoder(), "vmf", 8, lr=0.01, optimizer=factory, scheduler=scheduler)
    start = model.head.components.loc.detach().clone()
    run = trainer(2, callbacks=[SplitMerge(start_epoch=9)], gradient_clip_val=1.0)
    run.fit(model, loader(X))
    (optimizer,) = run.optimizers
    assert type(optimizer) is kind and optimizer.param_groups[0]["lr"] == lr / 4
    assert not torch.equal(model.head.components.loc[0], start[0])
    torch.testing.assert_close(model.head.components.loc.norm(dim=1), torch.ones(8))


def test_an_encoder_on_a_manifold_stays_there():
    layer = encoder()
    layer.weight = geoopt.ManifoldParameter(torch.eye(8), geoopt.Stiefel())
    trainer(1).fit(DeepClustering(8, layer, max_clusters=8, lr=0.1), loader(X))
    torch.testing.assert_close(layer.weight @ layer.weight.T, torch.eye(8), atol=1e-4, rtol=0)


def test_the_first_releases_joint_optimizer_resumes():
    path = RELEASED / "v1" / "lightning-encoder.ckpt"
    (stored,) = torch.load(path, weights_only=True)["optimizer_states"]
    model, run = DeepClustering(8, encoder(), max_clusters=4), trainer(2)
    run.fit(model, loader(X), ckpt_path=path)
    steps = [int(state["step"]) for state in stored["state"].values()]
    (optimizer,) = run.optimizers
    states = [*optimizer._companion.state.values(), *optimizer.state.values()]
    assert [int(state["step"]) for state in states] == [step + 6 for step in steps]
    assert same_clusters(model(X), Y)


class Masked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Embedding.from_pretrained(torch.eye(8), freeze=False)

    def forward(self, input_ids, attention_mask=None):
        rows = (self.table(input_ids) * attention_mask[..., None]).sum(1)
        return rows + 0.1 * torch.randn_like(rows)


def entries(**columns):
    return DataLoader(
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], 50
    )


@pytest.mark.parametrize("form", ["one", "named", "views", "tokens"])
def test_dict_batches(form):
    extras = {"id": torch.arange(300), "text": ["row"] * 300, "label": Y}
    tokens = {"input_ids": torch.stack([Y, Y, torch.randint(8, (300,))], 1)}
    columns, options = {
        "one": ({"embedding": X}, {}),
        "named": ({"a": torch.randn(300, 8), "b": X}, {"input_key": "b"}),
        "views": ({"a": X, "b": X + 0.05 * torch.randn_like(X)}, {"encoder": encoder()}),
        "tokens": (
            tokens | {"attention_mask": torch.tensor([[1, 1, 0]] * 300)},
            {"encoder": Masked()},
        ),
    }[form]
    model, run = DeepClustering(8, max_clusters=16, **options), trainer(2)
    run.fit(model, entries(**columns, **extras))
    assert run.callback_metrics["train_ari"] == 1
    assert same_clusters(torch.cat(run.predict(model, entries(**columns, **extras))), Y)


def test_batches_in_doubt_are_refused():
    for options, batches, message in [
        ({}, entries(a=X, b=X[:, :4]), r"'b': Tensor \[50, 4\].*input_key"),
        ({"input_key": "c"}, entries(a=X), "no entry 'c'"),
        ({}, loader(X, X, Y, Y), "too many parts"),
        ({"known": True}, loader(X), "needs training batches with labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            trainer().fit(DeepClustering(8, **options), batches)


def test_partners_are_true_neighbours_where_a_batch_has_none():
    x, y = topics([20] * 100, 32, 0.9)
    known = torch.where(y < 2, 0, -1)
    partners = Partners.among(x, known, spherical=True, bounds=None)

    def topic(rows):
        return y[torch.cdist(rows, x).argmin(1)]

    assert torch.equal(topic(partners.draw(x[:50], None, 0)[0]), y[:50])
    crossed = topic(partners.draw(x[y == 0].repeat(50, 1), torch.zeros(1000), 0)[0]) == 1
    assert abs(crossed.float().mean() - 0.25) < 4 * (0.25 * 0.75 / 1000) ** 0.5


def test_clustered_inputs_get_partners_from_their_own_clusters():
    x, labels = torch.randn(200, 8), torch.arange(200) % 20
    partners = Partners.among(x, labels, spherical=False, bounds=None, clustered=True)
    partner, clusters = partners.draw(x, None, 0)
    assert torch.equal(labels[torch.cdist(partner, x).argmin(1)], labels)
    assert torch.equal(clusters, labels.repeat(2))


def test_rows_cannot_lower_their_loss_by_leaving_the_sample_together():
    x, y = topics([50] * 4, 16, 0.6)
    x, shift = pad(x, (0, 1)), torch.zeros((), requires_grad=True)
    # The sample lies to one side along a further axis, in which the batch might flee it.
    sample, z = x + torch.eye(17)[-1] * (y > 0)[:, None], x[y == 0] + shift * torch.eye(17)[-1]
    contrast_with_sample(z, z.detach(), y[y == 0], sample, y, 0.5).backward()
    assert shift.grad.abs() < 1e-5


def test_an_adapter_learns_from_one_view_and_known_labels():
    """Two of the topics are one class, and should draw together."""
    x, y = topics([100] * 4, 16, 0.8)
    known = torch.where((y < 2) & (torch.rand(len(y)) < 0.3), 0, -1)
    model = DeepClustering(16, Adapter(16), max_clusters=16, lr=0.03, known=True)
    trainer(5).fit(model, loader(x, known))
    assert same_clusters(model(x), y.clamp_min(1))

    def cosine(z):
        return torch.cosine_similarity(z[y == 0].mean(0), z[y == 1].mean(0), 0)

    assert cosine(model.embed(x)) > cosine(x) + 0.1
    assert model._supply is None and not len(model.head._reservoir)


@needs_recent_torch
@pytest.mark.long
def test_a_compiled_module_trains():
    model = DeepClustering(8, Adapter(8), max_clusters=8)
    trainer(2).fit(torch.compile(model, backend="eager"), loader(X, Y))
    assert same_clusters(model(X), Y) and model.encoder.weight.any()
