"""The benchmarks' texts under further encoders, which are loaded by name and run once."""

import os
from pathlib import Path

import numpy as np
import torch

# Each set's texts, its encoder, the prefix that the encoder expects, and how many texts it takes.
E5 = "intfloat/e5-small-v2", "query: "
PARAPHRASE = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", ""
MINILM = "sentence-transformers/all-MiniLM-L6-v2", ""
ENCODED = {
    "banking77_e5": ("banking77_text", *E5, 4000),
    "stackoverflow_e5": ("stackoverflow_text", *E5, 3000),
    "agnews_e5": ("agnews_text", *E5, 1600),
    "banking77_paraphrase": ("banking77_text", *PARAPHRASE, 4000),
    "stackoverflow_paraphrase": ("stackoverflow_text", *PARAPHRASE, 3000),
    "agnews_paraphrase": ("agnews_text", *PARAPHRASE, 1600),
    "banking77_large": ("banking77_text", *MINILM, 9003),
}
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "torchmix-benchmarks"


@torch.inference_mode()
def embed(texts, encoder):
    """Return the mean of each text's token vectors."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(encoder), AutoModel.from_pretrained(encoder)
    # Texts of like length share a batch, so that little of it is padding.
    order, parts = np.argsort([len(text) for text in texts]), []
    for some in np.array_split(order, len(order) // 64 + 1):
        batch = tokenizer(
            [texts[i] for i in some], padding=True, truncation=True, return_tensors="pt"
        )
        mask = batch["attention_mask"][..., None]
        parts.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
    return torch.cat(parts).numpy()[order.argsort()]


def cached(name, compute):
    """Return an array that takes minutes to compute, from the user's cache if it is there."""
    path = CACHE / f"{name}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, compute())
    return np.load(path)


def encoded(setting, name):
    """Return the rows and classes of one of ``ENCODED``."""
    source, encoder, prefix, size = ENCODED[name]
    data = setting.load(source)
    chosen = np.random.default_rng(0).permutation(len(data["y"]))[:size]
    texts = [prefix + str(text) for text in data["x"][chosen]]
    return cached(name, lambda: embed(texts, encoder)), data["y"][chosen]
