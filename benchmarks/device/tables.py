"""The rows that the jobs run on. They are made on the CPU, so that both devices get the same."""

import torch
from sklearn.datasets import load_digits
from torch.nn.functional import normalize

from torchmix.families import GaussianFamily, SPDTangentFamily, TangentGaussianFamily, WatsonFamily
from torchmix.manifolds import expm, from_quaternion

FAMILIES = {
    "vmf": "vmf",
    "tangent": "tangent_gaussian",
    "low-rank": TangentGaussianFamily(2),
    "watson": "watson",
    "watson-plane": WatsonFamily(2),
    "spd": "spd",
    "spd-tangent": "spd_tangent",
    "spd-low-rank": SPDTangentFamily(2),
    "gaussian": "gaussian",
    "conjugate": GaussianFamily("conjugate"),
    "conditional": GaussianFamily("conditional"),
    "poincare": "poincare",
    "lorentz": "lorentz",
    "torus": "torus",
    "rotation": "rotation",
}
# Beyond 16 columns, a GPU's linear algebra takes other paths.
WIDE = 20


def three_clusters(family, size, dim=8):
    """Return ``size`` rows of a family, which take turns among three clear clusters."""
    axes = torch.eye(dim)
    classes = torch.arange(size) % 3
    x = axes[classes] + 0.05 * torch.randn(size, dim)
    if family.startswith("spd"):
        return expm(1.5 * x[:, :3].diag_embed() + 0.1 * torch.randn(size, 3, 3))
    match family:
        case "watson-plane":  # Arcs, since any two round clusters share a plane.
            return x + (2 * torch.rand(size, 1) - 1) * axes[classes + 3]
        case "poincare":
            return x[:, :3] / 2
        case "lorentz":
            return torch.cat([(1 + x[:, :3].square().sum(1, keepdim=True)).sqrt(), x[:, :3]], 1)
        case "torus":
            return 3 * x[:, :2]
        case "rotation":
            return from_quaternion(normalize(x[:, :4]))
    return x


def topics(size, dim, count):
    """Return unit rows around ``count`` random directions."""
    centres = normalize(torch.randn(count, dim))
    x = torch.randn(size, dim).mul_(0.7 / dim**0.5)
    for rows in x.split(64 * count):
        rows.copy_(normalize(rows + centres[torch.arange(len(rows)) % count]))
    return x


def digits():
    """Return scikit-learn's handwritten digits, and their classes."""
    x, classes = load_digits(return_X_y=True)
    return torch.from_numpy(x).float(), torch.from_numpy(classes)
