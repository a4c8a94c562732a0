"""The pretrained encoders that the examples share, and tiny stand-ins that need no download."""

import torch
from transformers import (
    AutoModel,
    AutoTokenizer,
    BertConfig,
    BertModel,
    BertTokenizer,
    Dinov2Config,
    Dinov2Model,
)

# The means and standard deviations of ImageNet's colours, which DINOv2 expects to be removed.
MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


def dinov2(name):
    """Return DINOv2 from a hub name or a folder; for None, a tiny one with random weights."""
    if name is None:
        config = Dinov2Config(hidden_size=32, num_hidden_layers=1, num_attention_heads=2)
        return Dinov2Model(config).eval()
    return AutoModel.from_pretrained(name)


def pixel_values(images):
    """Return images [B, H, W, 3] in [0, 1] as DINOv2 takes them."""
    return ((torch.as_tensor(images).float() - MEAN) / DEVIATION).permute(0, 3, 1, 2)


def minilm(name, texts):
    """Return a text encoder and its tokenizer; for None, tiny ones that know these texts' words."""
    if name is not None:
        return AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(set(" ".join(texts).split()))]
    config = BertConfig(
        vocab_size=len(words), hidden_size=32, num_hidden_layers=1, num_attention_heads=2
    )
    return BertModel(config).eval(), BertTokenizer(vocab={word: k for k, word in enumerate(words)})
