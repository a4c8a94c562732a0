"""Heads on and in Hugging Face's models, which are tiny and random here."""

import itertools

import pytest
import torch
import transformers as hf
from lightning.pytorch import Callback, LightningDataModule, Trainer
from torch.utils.data import DataLoader, IterableDataset

from tests.estimators import same_clusters, topics
from tests.nn.test_modules import MODULES
from torchmix import nn
from torchmix._core.geoopt import geoopt
from torchmix.heads import Adapter, ClusteringHead
from torchmix.huggingface import SplitMergeCallback
from torchmix.lightning import DeepClustering, SplitMerge
from torchmix.manifolds import Rotations

CONFIG = {
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 32,
}
PARTS = {
    **{
        name: lambda make=make: nn.Mixture(make(2))
        for name, make in MODULES.items()
        if "spd" not in name
    },
    "spd": lambda: nn.SPDNormal(torch.eye(2), 0.5),
    "wrapped": lambda: nn.WrappedNormal(geoopt.PoincareBall(), torch.zeros(2), 0.5),
    "head": lambda: ClusteringHead(3, max_clusters=4),
    "spd head": lambda: ClusteringHead(2, "spd", 4),
    "ball head": lambda: ClusteringHead(2, "poincare", 4),
    "adapter": lambda: Adapter(3),
    "output": lambda: nn.WrappedNormalOutput(3, Rotations()),
}


def bert():
    """Return a random model whose weights show a trace of training."""
    model = hf.BertModel(hf.BertConfig(vocab_size=40, **CONFIG))
    model.embeddings.LayerNorm.weight.data[0] += 1e-3
    return model


def texts(count=120):
    """Return padded batches of three kinds of text, each with words of its own, and their kinds."""
    y, length = torch.arange(count) % 3, torch.randint(10, 15, (count, 1))
    mask = (torch.arange(14) < length).long()
    ids = (1 + 3 * y[:, None] + torch.randint(3, (count, 14))) * mask
    rows = [
        {"input_ids": a[: b.sum()], "attention_mask": b[: b.sum()], "label": k}
        for a, b, k in zip(ids, mask, y, strict=True)
    ]

    def collate(some):
        pad = torch.nn.utils.rnn.pad_sequence
        batch = {
            key: pad([row[key] for row in some], True) for key in ("input_ids", "attention_mask")
        }
        return hf.BatchEncoding({**batch, "label": torch.stack([row["label"] for row in some])})

    return DataLoader(rows, 20, collate_fn=collate), {"input_ids": ids, "attention_mask": mask}, y


def fit(model, data, epochs=2, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=epochs, enable_model_summary=False, **quiet, **options)
    trainer.fit(model, data)
    return trainer


class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = bert()

    def forward(self, **batch):
        return self.inner(**batch).last_hidden_state


def sentence_transformer(folder):
    from sentence_transformers import SentenceTransformer

    bert().save_pretrained(folder)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    hf.BertTokenizer(vocab={word: k for k, word in enumerate(words)}).save_pretrained(folder)
    return SentenceTransformer(str(folder), local_files_only=True)


@pytest.mark.parametrize("kind", ["model", "keys", "wrapper", "sentence"])
def test_text_encoders_need_no_glue(kind, tmp_path):
    loader, whole, y = texts()
    encoder = {"wrapper": Wrapper, "sentence": lambda: sentence_transformer(tmp_path)}.get(
        kind, bert
    )()
    model = DeepClustering(
        32, encoder, input_key=[*whole] if kind == "keys" else None, n_clusters=3
    )
    assert model.lr == 1e-5 and len(model._split(next(iter(loader)))[0]) == 1
    assert fit(model, loader).callback_metrics["train_accuracy"] == 1
    assert same_clusters(model.eval()(whole), y)
    short = {key: value[:1, : whole["attention_mask"][0].sum()] for key, value in whole.items()}
    torch.testing.assert_close(model.embed(short)[0], model.embed(whole)[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("known", "search", "expected"),
    [
        (False, None, [True, False, False]),
        (False, True, [True, True, True]),
        (True, None, [True, True]),
    ],
)
def test_clusters_are_sought_before_an_encoder_teaches_itself(known, search, expected, monkeypatch):
    searches, plan = [], ClusteringHead._plan
    monkeypatch.setattr(
        ClusteringHead, "_plan", lambda *given: searches.append(given[-1]) or plan(*given)
    )
    loader, whole, y = texts()
    model = DeepClustering(32, bert().eval(), known=known)
    fit(model, loader, callbacks=[SplitMerge(search=search)])
    assert model.lr == (5e-5 if known else 1e-5)
    assert searches == expected and same_clusters(model.eval()(whole), y)


def test_an_image_model_needs_none_and_a_data_module_prepares_every_batch():
    y = torch.arange(60) % 3
    images = 255 * (torch.eye(3)[y, :, None, None] + 0.3 * torch.randn(60, 3, 8, 8))

    class Data(LightningDataModule):
        def train_dataloader(self):
            return DataLoader(images, 20)

        def on_before_batch_transfer(self, batch, index):
            return {"pixel_values": batch / 255}

    model = DeepClustering(
        32, hf.ViTModel(hf.ViTConfig(image_size=8, patch_size=4, **CONFIG)), pretrained=True
    )
    fit(model, Data())
    assert same_clusters(model.eval()(images / 255), y)


def test_destroyed_neighbourhoods_get_a_warning(recwarn):
    class Scramble(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.encoder.embeddings.word_embeddings.weight.data.normal_()

    loader = DataLoader([{"input_ids": row} for row in torch.randint(1, 40, (300, 20))], 50)
    fit(DeepClustering(32, bert()), loader, 1)
    assert not any("destroying" in str(warning.message) for warning in recwarn)
    model = DeepClustering(32, bert())
    model.encoder.embeddings.word_embeddings.weight.data[:8] *= 20
    with pytest.warns(UserWarning, match="destroying the encoder's neighbourhoods.*lower lr"):
        fit(model, loader, 1, callbacks=[Scramble()])


def holder(make):
    class Model(hf.PreTrainedModel):
        config_class = hf.BertConfig

        def __init__(self, config):
            super().__init__(config)
            self.other = torch.nn.Linear(1, 1)
            if make:
                self.part = make()
            self.post_init()

    return Model


def assert_valid(module):
    for part in module.modules():
        for name in getattr(part, "_manifolds", ()):
            point = getattr(part, name)
            assert point.manifold.check_point_on_manifold(point.data, atol=1e-4)
        if isinstance(part, nn.DistributionModule):
            assert part.log_prob(part.sample((3,))).isfinite().all()
    assert getattr(module, "n_clusters", 1) == 1
    assert all((value.float().abs() < 100).all() for value in module.state_dict().values())


@pytest.mark.parametrize("name", PARTS)
def test_modules_survive_from_pretrained_and_the_meta_device(name, tmp_path, monkeypatch):
    real = torch.empty_like

    def poisoned(x, **options):
        return real(x, **options).fill_(torch.nan if x.is_floating_point() else 111)

    monkeypatch.setattr(torch, "empty_like", poisoned)
    saved = holder(PARTS[name])(hf.BertConfig())
    saved.save_pretrained(tmp_path / "whole")
    holder(None)(hf.BertConfig()).save_pretrained(tmp_path / "base")
    whole, new = (type(saved).from_pretrained(tmp_path / kind).part for kind in ("whole", "base"))
    torch.testing.assert_close(whole.state_dict(), saved.part.state_dict())
    empty = PARTS[name]().to("meta").to_empty(device="cpu")
    for part in empty.modules():
        getattr(part, "reset_parameters", lambda: None)()
    for module in (whole, new, empty):
        assert_valid(module)


class Reporter(hf.TrainerCallback):
    """Stands for TensorBoard and its kin, which come before a user's callbacks."""

    def __init__(self):
        self.seen = []

    def on_log(self, args, state, control, logs, **_):
        self.seen.append((state.global_step, dict(logs)))


class Endless(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return itertools.cycle(self.items)


@pytest.mark.parametrize("endless", [False, True])
def test_the_trainers_callback_updates_heads(endless, tmp_path):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.head = ClusteringHead(16, max_clusters=8)

        def forward(self, x):
            return {"loss": self.head(x).loss}

    rows = [{"x": row} for row in topics([40] * 3, 16, 0.9)[0]]
    options = {
        "per_device_train_batch_size": 20,
        "save_strategy": "no",
        "report_to": [],
        "use_cpu": True,
    }
    arguments = hf.TrainingArguments(tmp_path, max_steps=12, disable_tqdm=True, **options)
    arguments.logging_steps, reporter = 2, Reporter()
    callbacks = [reporter, SplitMergeCallback(4 if endless else None)]
    trainer = hf.Trainer(
        Model(), arguments, None, Endless(rows) if endless else rows, callbacks=callbacks
    )
    trainer.train()
    updates = [(r["step"], r["n_clusters"]) for r in trainer.state.log_history if "n_clusters" in r]
    assert updates == [(step, 3) for step in ((4, 8, 12) if endless else (6, 12))]
    assert [
        (step, logs["n_clusters"]) for step, logs in reporter.seen if "n_clusters" in logs
    ] == updates
    assert [step for step, logs in reporter.seen if "loss" in logs] == [2, 4, 6, 8, 10, 12]


@pytest.mark.parametrize("saved", [["head"], None])
def test_a_head_survives_pefts_save_and_load_or_is_refused(saved, tmp_path):
    peft = pytest.importorskip("peft")

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.linear = torch.nn.Linear(16, 16, bias=False)
            torch.nn.init.eye_(self.linear.weight)
            self.head = ClusteringHead(16, max_clusters=8)

        def forward(self, x):
            output = self.head(self.linear(x))
            return {"loss": output.loss, "labels": output.labels}

    x, y = topics([40] * 3, 16, 0.9)
    config = peft.LoraConfig(target_modules=["linear"], modules_to_save=saved)
    model = peft.get_peft_model(Model(), config)
    arguments = hf.TrainingArguments(tmp_path, num_train_epochs=1, use_cpu=True, disable_tqdm=True)
    rows = [{"x": row} for row in x]
    trainer = hf.Trainer(model, arguments, None, rows, callbacks=[SplitMergeCallback()])
    if saved is None:
        with pytest.raises(ValueError, match=r"modules_to_save=\['head'\]"):
            trainer.train()
        return
    trainer.train()
    trainer.save_model(tmp_path / "adapter")
    assert trainer.state.log_history[0]["n_clusters"] == 3
    loaded = peft.PeftModel.from_pretrained(Model(), tmp_path / "adapter")
    assert same_clusters(loaded(x)["labels"], y)


@pytest.mark.parametrize("every", [None, 30])
def test_an_epoch_that_never_ends_has_updates(every):
    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            counts.append(module.head.n_clusters)

    counts, batches = [], topics([40] * 3, 16, 0.9)[0].split(20)
    callbacks = [SplitMerge(every_n_steps=every), Watch()]
    fit(
        DeepClustering(16, max_clusters=8),
        DataLoader(Endless(batches), None),
        -1,
        max_steps=205,
        callbacks=callbacks,
    )
    assert counts.index(3) == (every or 200)
