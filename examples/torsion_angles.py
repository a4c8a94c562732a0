"""Cluster backbone torsion angles on the torus, where a flat model is cut at ±180°."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchmix
from torchmix.distributions import WrappedNormal
from torchmix.manifolds import Torus

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--angles", help="a .npy file [N, 2] in radians; by default they are simulated")
parser.add_argument("--output", default="torsions.png")
options = parser.parse_args()


def simulated(count):
    """Draw (φ, ψ) near the textbook places of two helices, the β-sheet and polyproline."""
    centres = torch.tensor([[-63, -43], [60, 40], [-140, 165], [-65, 150.0]]).deg2rad()
    tilts = torch.tensor([[9, -12], [6, -14], [16, -16], [5, -18.0]]).deg2rad()
    kind = torch.multinomial(torch.tensor([5, 1, 3, 2.0]), count, replacement=True)
    return WrappedNormal(Torus(), centres[kind], 0.13, tilts[kind, :, None]).sample()


torch.manual_seed(0)
size, steps = (300, 2) if options.quick else (3000, 100)
angles = torch.from_numpy(np.load(options.angles)) if options.angles else simulated(size)
train, held = angles[torch.randperm(len(angles))].tensor_split([len(angles) * 4 // 5])

figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
for ax, family in zip(axes, ("gaussian", "torus"), strict=True):
    model = torchmix.DPMixture(family, n_samples=steps, random_state=0).fit(train)
    result = f"{model.n_clusters_} clusters, held-out log-likelihood {model.score(held):.2f}"
    print(f"{family}: {result}")
    torchmix.plot.angle_pair(train, model.labels_, ax, model=model)
    ax.set(title=f"{family}: {result}", xlabel="φ", ylabel="ψ")
figure.savefig(options.output, dpi=100)
print(f"saved {options.output}")
