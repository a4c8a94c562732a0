"""The clustering head on frozen embeddings."""

import logging

import torch
from sklearn.metrics import adjusted_mutual_info_score as ami
from torch.utils.data import DataLoader

from .common import benchmark, host, show


@benchmark
def heads(setting):
    """DeepClustering from K = 1, with defaults, for 40 epochs."""
    from lightning.pytorch import Trainer

    from torchmix.lightning import DeepClustering

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for name, target in (("banking77_minilm", 0.73), ("stackoverflow_minilm", 0.65)):
        data = setting.load(name)
        x, model = torch.from_numpy(data["x"]).float(), DeepClustering(384)
        trainer = Trainer(accelerator=setting.device.type, devices=1, max_epochs=40, barebones=True)
        seconds, _ = setting.time(
            lambda t=trainer, m=model, x=x: t.fit(m, DataLoader(x, 256, shuffle=True))
        )
        labels = torch.cat(trainer.predict(model, DataLoader(x, 1024)))
        show(
            name,
            f"AMI >= {target}",
            AMI=ami(data["y"], host(labels)),
            K=model.head.n_clusters,
            s=seconds,
        )
