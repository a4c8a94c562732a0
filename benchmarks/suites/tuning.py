"""Heads on a real encoder, and with a few labels."""

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix
from torch.utils.data import DataLoader

from torchmix import EmbeddingClustering
from torchmix.heads import Adapter
from torchmix.lightning import DeepClustering

from ..common import host, means, show, untimed
from ..encoders import cached

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def accuracy(y, labels):
    table = contingency_matrix(y, host(labels))
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(y))


def train(setting, model, loader, epochs):
    Trainer(max_epochs=epochs, barebones=True, accelerator=setting.device.type, devices=1).fit(
        model, loader
    )
    return model.cpu().eval()


def minilm():
    """Return the encoder, and what makes its batches from texts."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def collate(texts):
        return tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt")

    return AutoModel.from_pretrained(MINILM), collate


@torch.no_grad()
def embed(model, texts, collate):
    return torch.cat(
        [model.embed(dict(batch)) for batch in DataLoader(texts, 64, collate_fn=collate)]
    )


def tuned(setting, name, seed):
    """Return the accuracies of one run, frozen and tuned."""
    seed_everything(seed, verbose=False)
    data = setting.load(f"{name}_text")
    rows = np.random.default_rng(seed).permutation(len(data["y"]))[:1500]
    texts, y, (encoder, collate) = data["x"][rows].tolist(), data["y"][rows], minilm()
    model = DeepClustering(384, encoder, random_state=seed)
    frozen = EmbeddingClustering(random_state=seed).fit_predict(embed(model, texts, collate))
    train(setting, model, DataLoader(texts, 32, shuffle=True, collate_fn=collate), 4)
    labels = model.head(embed(model, texts, collate)).labels
    return {"frozen": accuracy(y, frozen), "tuned": accuracy(y, labels), "K": model.head.n_clusters}


@untimed
def fine_tuning(setting):
    """Matched accuracy after four epochs of all of MiniLM on 1,500 texts, K unknown."""
    table = {}
    for seed in range(3):
        for name in ("banking77", "stackoverflow", "agnews"):
            table.setdefault(name, []).append(tuned(setting, name, seed))
            show(f"{name}, seed {seed}", **table[name][-1])
    for name, runs in table.items():
        show(name, "tuned >= frozen - 0.01", **means(runs))
    show("mean", "tuned >= frozen + 0.03", **means(sum(table.values(), [])))


def banking77(setting):
    """Return all of its texts under the frozen encoder."""

    def encoded():
        (encoder, collate), texts = minilm(), setting.load("banking77_text")["x"].tolist()
        return embed(DeepClustering(384, encoder), texts, collate).numpy()

    return torch.nn.functional.normalize(torch.from_numpy(cached("banking77_all", encoded)))


@untimed
def few_labels(setting):
    """Banking77's test split, K told, with a tenth of the rows of 58 classes labelled."""
    data, x, runs = setting.load("banking77_text"), banking77(setting), []
    y, test = data["y"].astype(int), data["is_test"].astype(bool)
    for seed in range(3):
        rng = np.random.default_rng(seed_everything(seed, verbose=False))
        told = np.isin(y, rng.permutation(77)[:58]) & (rng.random(len(y)) < 0.1)
        known = torch.from_numpy(np.where(told, y, -1))[~test]
        frozen = EmbeddingClustering(77, random_state=seed).fit(x[~test], known=known)
        model = DeepClustering(384, Adapter(384), n_clusters=77, known=True, random_state=seed)
        train(
            setting, model, DataLoader([*zip(x[~test], known, strict=True)], 256, shuffle=True), 20
        )
        found = {"frozen": frozen.predict(x[test]), "adapted": model(x[test])}
        runs.append({method: accuracy(y[test], labels) for method, labels in found.items()})
        show(f"seed {seed}", **runs[-1])
    show("mean", ">= 0.79", **means(runs))
