"""Segment photographs into objects by DINOv2's patch tokens, with nothing picked by hand."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from helpers.encoders import dinov2, pixel_values
from skimage import color, data, transform

from torchmix.functional import dp_mixture

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a tiny model with random weights")
parser.add_argument("--model", default="facebook/dinov2-small", help="a name or a folder")
parser.add_argument("--output", default="segments.png")
options = parser.parse_args()

encoder = dinov2(None if options.quick else options.model)
photos = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
sizes = (56, 84) if options.quick else (224, 448)
figure, axes = plt.subplots(3, len(photos), figsize=(12, 9), layout="constrained")
for row, size in zip(axes[1:], sizes, strict=True):
    images = np.stack([transform.resize(photo, (size, size)) for photo in photos])
    with torch.no_grad():
        tokens = encoder(pixel_values(images)).last_hidden_state[:, 1:]
    # One call fits every photograph, each at the temperature that suits its own tokens.
    generator = torch.Generator().manual_seed(0)
    found = dp_mixture(tokens, temperature="auto", n_samples=20, generator=generator)
    print(f"segments at {size} pixels:", found.n_clusters.tolist())
    patch = encoder.config.patch_size
    segments = found.labels.view(-1, size // patch, size // patch).numpy()
    for ax, image, labels, temperature in zip(
        row, images, segments, found.temperature, strict=True
    ):
        enlarged = labels.repeat(patch, 0).repeat(patch, 1)
        ax.imshow(color.label2rgb(enlarged, image, plt.cm.tab20.colors, 0.6, bg_label=-1))
        ax.set_title(f"{size} pixels: K = {labels.max() + 1} at T = {temperature:.0f}")
for ax, image in zip(axes[0], images, strict=True):
    ax.imshow(image)
for ax in axes.flat:
    ax.set_axis_off()
figure.savefig(options.output, dpi=90)
print(f"saved {options.output}")
