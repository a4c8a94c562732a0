import logging
import os
import socket
import subprocess
import sys

import pytest
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from tests.estimators import clusters, same_clusters
from torchmix.families import SPDFamily, VMFFamily
from torchmix.heads import ClusteringHead
from torchmix.lightning import DeepClustering, SplitMerge

pytestmark = pytest.mark.filterwarnings("ignore")
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
X, Y = map(torch.from_numpy, clusters("vmf", 300))


def loader(*columns):
    return DataLoader(TensorDataset(*columns) if len(columns) > 1 else columns[0], 50)


def trainer(epochs=2, accelerator="cpu", **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(max_epochs=epochs, accelerator=accelerator, **{**quiet, **options})


def encoder():
    torch.manual_seed(0)
    return torch.nn.Linear(8, 8)


@pytest.mark.parametrize(
    "family", ["vmf", VMFFamily(50.0, torch.ones(8)), SPDFamily()], ids=["name", "vmf", "spd"]
)
def test_k_changes_and_a_checkpoint_needs_no_shapes(family, tmp_path):
    x = torch.from_numpy(clusters("spd", 300)[0]) if isinstance(family, SPDFamily) else X
    model = DeepClustering(x.shape[-1], family=family, max_clusters=16)
    run = trainer(1, enable_checkpointing=True, default_root_dir=tmp_path)
    run.fit(model, loader(x, Y), loader(x, Y))
    assert run.callback_metrics["n_clusters"] == 3 and run.callback_metrics["val_ami"] == 1
    assert {"train_loss", "train_ami", "train_ari", "val_loss", "val_ari"} <= set(
        run.callback_metrics
    )
    loaded = DeepClustering.load_from_checkpoint(
        run.checkpoint_callback.best_model_path, weights_only=True
    )
    assert same_clusters(torch.cat(trainer().predict(loaded, loader(x))), Y)


@pytest.mark.parametrize("views", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"precision": "bf16-mixed", "accumulate_grad_batches": 4}], ids=["32", "bf16"]
)
@pytest.mark.long_except("32-1")
def test_an_encoder_trains_without_collapsing(views, options):
    model = DeepClustering(8, encoder(), max_clusters=32, lr=0.01)
    columns = [X, X + 0.05 * torch.randn_like(X)][:views]
    trainer(6, **options).fit(model, loader(*columns, Y))
    assert not torch.equal(model.encoder.weight, encoder().weight)
    assert same_clusters(model(X), Y)
    assert torch.nn.functional.normalize(model.embed(X)).mean(0).norm() < 0.7


def test_resuming_continues_the_same_run(tmp_path):
    whole, first, second = (DeepClustering(8, encoder(), max_clusters=16) for _ in range(3))
    trainer(4).fit(whole, loader(X))
    run = trainer(2)
    run.fit(first, loader(X))
    run.save_checkpoint(tmp_path / "half.ckpt")
    trainer(4).fit(second, loader(X), ckpt_path=tmp_path / "half.ckpt")
    torch.testing.assert_close(second.state_dict(), whole.state_dict())


def test_only_a_checkpoint_that_can_resume_holds_rows(tmp_path):
    class Save(Callback):
        def on_train_batch_start(self, run, module, batch, index):
            if index == 3:
                run.save_checkpoint(tmp_path / "whole")
                run.save_checkpoint(tmp_path / "weights", weights_only=True)

    class Count(Callback):
        def on_train_start(self, run, module):
            counts.append(len(module.head._reservoir))

    counts = []
    run = trainer(1, callbacks=[Save()])
    run.fit(DeepClustering(8, max_clusters=8), loader(X))
    run.save_checkpoint(tmp_path / "finished")
    held = {path.name: X[70].numpy().tobytes() in path.read_bytes() for path in tmp_path.iterdir()}
    assert held == {"whole": True, "weights": False, "finished": False}
    resumed = DeepClustering(8, max_clusters=8)
    trainer(2, callbacks=[Count()]).fit(resumed, loader(X), ckpt_path=tmp_path / "whole")
    assert counts == [150]


class Own(LightningModule):
    def __init__(self):
        super().__init__()
        self.clusters = ClusteringHead(8, max_clusters=8)

    def training_step(self, batch, _):
        return self.clusters(batch).loss

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters())


def test_the_callback_serves_a_users_own_module():
    for epochs, expected in [(1, 1), (2, 3)]:
        model = Own()
        trainer(epochs, callbacks=[SplitMerge(start_epoch=1)]).fit(model, loader(X))
        assert model.clusters.n_clusters == expected


class SaveState(Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_epoch_end(self, run, module):
        torch.save(module.state_dict(), f"{self.folder}/{run.current_epoch}-{run.global_rank}")


@pytest.mark.parametrize("kind", ["new", pytest.param("pretrained", marks=pytest.mark.slow)])
@pytest.mark.long
def test_two_processes_stay_identical_across_a_split(kind, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "tests.lightning.test_trainer", tmp_path, kind]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=240)
    for epoch in range(3):
        first, second = (torch.load(tmp_path / f"{epoch}-{rank}") for rank in range(2))
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert first["head.active"].sum() == 3


if __name__ == "__main__":
    new = sys.argv[2] == "new"
    strategy = "ddp" if new else "ddp_find_unused_parameters_true"  # BERT's pooler is unused.
    run = trainer(3, devices=2, strategy=strategy, callbacks=[SaveState(sys.argv[1])])
    if new:
        run.fit(DeepClustering(8, encoder(), max_clusters=16), loader(X, Y))
    else:
        from tests.lightning.test_huggingface import bert, texts

        torch.manual_seed(0)
        run.fit(DeepClustering(32, bert().eval(), max_clusters=16), texts()[0])
