"""Train a network so that a mixture, fitted to its outputs, clusters handwritten digits.

Each problem has ten images of each of four digits. Half of the images are held out.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

from torchmix.families import VMFFamily
from torchmix.functional import fit_mixture

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
torch.manual_seed(0)

images, digits = map(torch.from_numpy, load_digits(return_X_y=True))
images, held_out = images.float() / 16 - 0.3, torch.arange(len(digits)) >= len(digits) // 2
classes = torch.arange(4).repeat_interleave(10)
network = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.GELU(), torch.nn.Linear(128, 32))


def cluster(count, allowed):
    chosen = torch.ones(count, 10).multinomial(4).view(-1, 1)
    rows = ((digits == chosen) & allowed).float().multinomial(10).view(count, 40)
    # A fixed, moderate concentration keeps the responsibilities soft, so that gradients flow.
    return fit_mixture(network(images[rows]), 4, VMFFamily(10.0), n_iter=3)


def held_out_score():
    with torch.no_grad():
        return sum(adjusted_rand_score(classes, row) for row in cluster(200, held_out).labels) / 200


untrained, optimizer = held_out_score(), torch.optim.Adam(network.parameters(), lr=3e-3)
for _ in range(40 if options.quick else 500):
    shares = cluster(32, ~held_out).responsibilities
    together = (shares @ shares.mT).clamp(1e-6, 1 - 1e-6)
    loss = -together.where(classes == classes[:, None], 1 - together).log().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
trained = held_out_score()
print(f"held-out ARI: untrained {untrained:.3f}, trained {trained:.3f}")
assert trained > untrained
