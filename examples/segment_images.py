"""Segment photographs of different sizes in one call, each into its own number of colours."""

import argparse

import matplotlib.pyplot as plt
import torch
from skimage import color, data, transform
from torch.nn.utils.rnn import pad_sequence

from torchmix.functional import dp_mixture

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", default="segments.png")
options = parser.parse_args()

photos = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
scale = 0.03 if options.quick else 0.12
small = [transform.rescale(photo, scale, channel_axis=2, anti_aliasing=True) for photo in photos]
pixels = [torch.from_numpy(color.rgb2lab(image)).float().flatten(0, 1) for image in small]
x = pad_sequence(pixels, batch_first=True, padding_value=torch.nan)
generator = torch.Generator().manual_seed(0)
found = dp_mixture(x, "gaussian", mask=x[..., 0].isfinite(), n_samples=20, generator=generator)
print("clusters in each image:", found.n_clusters.tolist())

figure, axes = plt.subplots(2, len(photos), figsize=(12, 5), layout="constrained")
for column, photo, image, labels in zip(axes.T, photos, small, found.labels, strict=True):
    segments = labels[labels >= 0].view(image.shape[:2]).numpy()
    column[0].imshow(photo)
    column[1].imshow(color.label2rgb(segments, image, kind="avg", bg_label=-1))
    column[1].set_title(f"{segments.max() + 1} clusters")
    for ax in column:
        ax.set_axis_off()
figure.savefig(options.output, dpi=100)
print(f"saved {options.output}")
