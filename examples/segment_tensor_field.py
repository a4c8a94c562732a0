"""Segment a synthetic field of tensors into regions that each follow one geodesic.

A disc of upright tensors lies on a background that turns and grows from left to right, as in
Figure 2 of Kim, Xu, Vemuri and Singh (2015).
"""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.metrics import adjusted_rand_score

import torchmix
from torchmix.distributions import SPDNormal
from torchmix.manifolds import expm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", default="tensor_field.png")
options = parser.parse_args()
torch.manual_seed(0)

x = torch.cartesian_prod(*[torch.linspace(-1, 1, 16)] * 2)
in_disc = x.norm(dim=1) < 0.55
across = torch.tensor([[0.3, 0.8, 0.0], [0.8, 0.3, 0.0], [0.0, 0.0, 0.0]])
background = expm(torch.diag(torch.tensor([0.5, -0.5, 0.0])) + x[:, 0, None, None] * across)
upright = torch.diag(torch.tensor([0.3, 2.5, 1.0]))
y = SPDNormal(torch.where(in_disc[:, None, None], upright, background), 0.1).sample()

model = torchmix.DPGeodesicRegression(5 if options.quick else 100, random_state=0).fit(x, y)
score = adjusted_rand_score(in_disc, model.labels_)
print(f"{model.n_clusters_} regions, ARI = {score:.3f}, R² = {model.score(x, y):.3f}")

figure, axes = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
torchmix.plot.spd_ellipses(y, x, ax=axes[0]).set_title("tensors")
torchmix.plot.spd_ellipses(y, x, model.labels_, ax=axes[1]).set_title("regions")
torchmix.plot.spd_ellipses(model.predict(x), x, ax=axes[2]).set_title("predicted from position")
figure.savefig(options.output, dpi=100)
print(f"saved {options.output}")
