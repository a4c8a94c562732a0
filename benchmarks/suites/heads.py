"""The clustering head: its cost, and its clusters on frozen and on adapted embeddings."""

import logging

import torch
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from torch.utils.data import DataLoader

import torchmix
from torchmix.heads import Adapter, ClusteringHead

from ..common import benchmark, host, means, show, untimed
from ..embedding_sets import ALL, load

TEXT_AND_IMAGES = [*ALL[:9], "mnist_test"]


@benchmark
def head_step(setting):
    """A head's two passes at 1,024 × 768, over a linear layer's with cross-entropy."""
    x, y = setting.clusters(1024, 768, 100)
    y = torch.as_tensor(y, device=setting.device)
    head, linear = ClusteringHead(768).to(x.device), torch.nn.Linear(768, 256).to(x.device)
    head(x)
    head.update()
    for label, rows in (
        ("frozen rows", x),
        ("with the rows' gradient", x.clone().requires_grad_()),
    ):
        ours, bare = setting.race(
            lambda: head(rows).loss.backward(),
            lambda: torch.nn.functional.cross_entropy(linear(rows), y).backward(),
            repeats=40,
        )
        show(label, "at most 2", ratio=ours / bare, ms=1000 * ours)


@untimed
def heads(setting):
    """DeepClustering for 12 epochs from K = 1, frozen and with an Adapter, beside the estimator."""
    from lightning.pytorch import Trainer

    from torchmix.lightning import DeepClustering

    def trained(x, encoder, slots):
        model = DeepClustering(x.shape[1], encoder, max_clusters=slots)
        trainer = Trainer(accelerator=setting.device.type, devices=1, max_epochs=12, barebones=True)
        trainer.fit(model, DataLoader(x, 256, shuffle=True))
        return torch.cat(trainer.predict(model, DataLoader(x, 1024)))

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    rows = []
    for name in TEXT_AND_IMAGES:
        x, y = load(setting, name)
        x = torch.from_numpy(x)
        fits = [
            torchmix.EmbeddingClustering(random_state=seed, device=setting.device).fit_predict(x)
            for seed in range(3)
        ]
        slots = 256 if fits[0].max() < 200 else 512
        found = {
            "estimator": fits,
            "frozen": [trained(x, None, slots)],
            "adapted": [trained(x, Adapter(x.shape[1]), slots)],
        }
        rows.append({})
        for way, runs in found.items():
            rows[-1] |= means(
                [{f"{way} AMI": ami(y, host(v)), f"{way} ARI": ari(y, host(v))} for v in runs]
            )
        show(name, "neither 0.02 under the estimator", **rows[-1])
    show("mean", "frozen within 0.005, adapted 0.01 above", **means(rows))
