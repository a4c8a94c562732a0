"""What a job finds, and how far that may lie from what it finds on the CPU.

Devices draw different random numbers from one seed. So a fit must agree in its clusters or in its
law, and only a function that draws nothing must agree in its values.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from ..common import host

# Two means of one law differ by more standard errors than this about once in a million times.
_STANDARD_ERRORS = 5


@dataclass
class Clusters:
    """Labels of rows whose clusters are so clear that every run must find the same ones."""

    labels: torch.Tensor

    def fault(self, reference):
        size = self.labels.shape[-1]
        problems = (host(run.labels).reshape(-1, size) for run in (self, reference))
        worst = min(map(adjusted_rand_score, *problems))
        return None if worst >= 0.99 else f"ARI {worst:.3f} with the CPU's"


@dataclass
class Quality:
    """Labels of real rows. They differ between seeds, but match the ``classes`` about as well."""

    labels: torch.Tensor
    classes: torch.Tensor

    def fault(self, reference):
        ours, theirs = (
            adjusted_mutual_info_score(host(run.classes), host(run.labels))
            for run in (self, reference)
        )
        return None if ours >= theirs - 0.05 else f"AMI {ours:.3f}, and {theirs:.3f} on the CPU"


@dataclass
class Values:
    """Numbers that must agree to within a ``tolerance``, as a share of the largest or of 1."""

    values: torch.Tensor
    tolerance: float = 1e-3

    def fault(self, reference):
        ours, theirs = (torch.as_tensor(run.values).cpu().double() for run in (self, reference))
        error = float((ours - theirs).abs().max() / theirs.abs().max().clamp_min(1))
        return None if error <= self.tolerance else f"off by {error:.2g}"


@dataclass
class Law:
    """Draws of a number, worth so many ``independent`` ones, whose means must agree."""

    draws: np.ndarray
    independent: float

    def fault(self, reference):
        runs = self, reference
        ours, theirs = (float(host(run.draws).mean()) for run in runs)
        error = math.sqrt(sum(float(host(run.draws).var()) / run.independent for run in runs))
        if abs(ours - theirs) <= _STANDARD_ERRORS * error:
            return None
        return f"mean {ours:.4g}, and {theirs:.4g} on the CPU, with a standard error of {error:.2g}"


def faults(found, reference, device):
    """Return how a job's results, by name, differ from the CPU's or have left their device."""
    messages = []
    for name, result in found.items():
        tensors = [value for value in vars(result).values() if isinstance(value, torch.Tensor)]
        if any(tensor.device.type != device.type for tensor in tensors):
            messages.append(f"{name}: not on {device}")
        if fault := result.fault(reference[name]):
            messages.append(f"{name}: {fault}")
    return messages
