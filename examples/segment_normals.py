"""Segment a real depth map by the direction that each surface faces."""

import argparse

import matplotlib.pyplot as plt
import torch
from helpers.scene import load_scene

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", default="normals.png")
options = parser.parse_args()

image, normals = (part[::4, ::4] if options.quick else part for part in load_scene())
known = normals.isfinite().all(2)
model = torchmix.DPVMFMeans(radius_degrees=65).fit(normals[known])
print(f"{model.n_clusters_} directions among {int(known.sum()):,} normals")

segments = torch.full(known.shape, torch.nan)
segments[known] = model.labels_.float()
figure, axes = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
axes[0].imshow(image)
axes[1].imshow(segments % 10, cmap="tab10", vmin=-0.5, vmax=9.5, interpolation="nearest")
for ax in axes:
    ax.set_axis_off()
figure.savefig(options.output, dpi=100)
print(f"saved {options.output}")
