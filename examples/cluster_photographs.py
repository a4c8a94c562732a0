"""Cluster photographs by DINOv2's features, and show each cluster's most typical ones."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from helpers.encoders import dinov2, pixel_values
from PIL import Image
from skimage import data

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny model with random weights")
parser.add_argument("--model", default="facebook/dinov2-small", help="a name or a folder")
parser.add_argument("--folder", help="your own photographs; by default, crops of scikit-image's")
parser.add_argument("--output", default="photographs.png")
options = parser.parse_args()
size, rng = 28 if options.quick else 154, np.random.default_rng(0)


def crops(count):
    for name in ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "rocket"):
        photo = Image.fromarray(getattr(data, name)())
        for _ in range(count):
            side = int(min(photo.size) * rng.uniform(0.4, 0.9))
            left, top = (rng.integers(length - side) for length in photo.size)
            yield photo.crop((left, top, left + side, top + side))


photos = crops(6 if options.quick else 40)
if options.folder:
    paths = sorted(Path(options.folder).rglob("*"))
    photos = (
        Image.open(p) for p in paths if p.suffix.lower() in (".jpg", ".jpeg", ".png", ".webp")
    )
images = np.stack([np.asarray(photo.convert("RGB").resize((size, size))) for photo in photos])
encoder = dinov2(None if options.quick else options.model)
with torch.no_grad():
    batches = torch.from_numpy(images).split(32)
    features = torch.cat([encoder(pixel_values(batch / 255)).pooler_output for batch in batches])

table = torchmix.EmbeddingClustering(random_state=0).fit(features).summary()
print(f"{len(table['cluster'])} clusters in {len(images)} photographs")
shown = table["exemplars"][:12]
figure, axes = plt.subplots(5, len(shown), figsize=(1.3 * len(shown) + 1, 7), squeeze=False)
for column, rows, count in zip(axes.T, shown, table["size"], strict=False):
    column[0].set_title(f"{count:.0f}")
    for ax, row in zip(column, rows, strict=False):
        ax.imshow(images[row])
for ax in axes.flat:
    ax.set_axis_off()
figure.savefig(options.output, dpi=90, bbox_inches="tight")
print(f"saved {options.output}")
