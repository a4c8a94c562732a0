"""Fine-tune MiniLM on unlabelled texts, with a head that finds their topics and follows them."""

import argparse
from pathlib import Path

import numpy as np
import torch
from helpers.encoders import minilm
from helpers.texts import sklearn_sentences
from lightning.pytorch import Trainer, seed_everything
from torch.utils.data import DataLoader

from torchmix.lightning import DeepClustering

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny model with random weights")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--texts", help="a file with one text on each line; by default, some manual's")
options = parser.parse_args()

seed_everything(0)
texts = (
    Path(options.texts).read_text("utf-8").splitlines() if options.texts else sklearn_sentences()[0]
)
texts = [text for text in texts if text.strip()][: 100 if options.quick else 1500]
encoder, tokenizer = minilm(None if options.quick else options.model, texts)


def tokenize(batch):
    return tokenizer(batch, padding=True, truncation=True, max_length=32, return_tensors="pt")


# A manual repeats itself. With no bound, the rewordings of each sentence would form a cluster.
model = DeepClustering(encoder.config.hidden_size, encoder, min_cluster_size=10)
trainer = Trainer(max_epochs=1 if options.quick else 3, barebones=True)
trainer.fit(model, DataLoader(texts, 32, shuffle=True, collate_fn=tokenize))
labels = torch.cat(trainer.predict(model, DataLoader(texts, 64, collate_fn=tokenize))).numpy()

print(f"{model.head.n_clusters} topics in {len(texts):,} texts; the largest:")
for topic in np.argsort(-np.bincount(labels))[:5]:
    members = np.flatnonzero(labels == topic)
    print(f"{len(members):5} texts, such as", *(f"\n\t{texts[row][:90]}" for row in members[:2]))
