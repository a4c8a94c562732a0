"""The terms that train an encoder without collapsing it."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._core.vectors import unit
from ..heads import ClusteringHead
from ..manifolds import logm

# The default temperatures. Embeddings that are adapted or tuned have only their nearest rivals
# left to be told from.
_TEMPERATURE = 0.5
_ADAPTING_TEMPERATURE = 0.05
_TUNING_TEMPERATURE = 0.1


def _directions(z: Tensor) -> Tensor:
    return unit(logm(z).flatten(1) if z.ndim == 3 else z)


def contrast(z: Tensor, partner: Tensor, temperature: float | None) -> Tensor:
    """Return InfoNCE: each row must pick its partner out of the batch, which collapse defeats."""
    z = _directions(z)
    own = torch.eye(len(z), dtype=torch.bool, device=z.device)
    logits = z @ z.mT / (temperature or _TEMPERATURE)
    return cross_entropy(logits.masked_fill(own, -1e4), partner)


def contrast_across_clusters(
    z: Tensor, labels: Tensor, temperature: float | None, centred: bool
) -> Tensor:
    """Return InfoNCE between two halves of ``z``, with only other clusters' rows as rivals.

    Rivals from a row's own cluster would cut a broad topic into pieces. ``centred`` disregards what
    all rows have in common, for an encoder that can't shift them.
    """
    z = _directions(z)
    first, second = (unit(z - z.mean(0)) if centred else z).chunk(2)
    own = torch.arange(len(first), device=z.device)
    kin = (labels[: len(own), None] == labels[len(own) :]) & (own[:, None] != own)
    logits = (first @ second.mT / (temperature or _ADAPTING_TEMPERATURE)).masked_fill(kin, -1e4)
    return cross_entropy(logits, own) + cross_entropy(logits.mT, own)


def agreement(head: ClusteringHead, z: Tensor, partner: Tensor) -> Tensor:
    """Return the cross-entropy of each row's clusters against its partner's likeliest.

    Only differences between clusters count, so drawing all rows together gains nothing.
    """
    # The head follows the likelihood alone; this term moves only the encoder.
    frozen = {name: value.detach() for name, value in head.named_parameters()}
    log_joint = torch.func.functional_call(head, frozen, (z, False)).log_joint
    active = head.active
    behind = (log_joint - log_joint.detach().amax(1, keepdim=True)).masked_fill(~active, 0)
    # Densities in many dimensions are far too sharp to give a gradient as they are.
    spread = (-behind.detach().sum(1).mean() / active.sum()).clamp_min(1e-6)
    logits = (4 * behind / spread).masked_fill(~active, -1e4)
    return cross_entropy(logits, log_joint.argmax(1)[partner])


def contrast_with_sample(
    z: Tensor,
    partner: Tensor,
    labels: Tensor,
    sample: Tensor,
    classes: Tensor,
    temperature: float | None,
) -> Tensor:
    """Return InfoNCE of rows against fixed partners, with a ``sample``'s other clusters as rivals.

    Rows are in the clusters ``labels`` [N], and the sample in ``classes`` [M].
    """
    z, partner, sample = (_directions(v.to(z)) for v in (z, partner, sample))
    centre = sample.mean(0)
    # All rows could escape a fixed sample together, so no gradient moves their mean.
    z = z - (z - z.detach()).mean(0)
    z, partner, sample = (unit(v - centre) for v in (z, partner, sample))
    rivals = (z @ sample.mT).masked_fill(labels[:, None] == classes.to(z.device), -1e4)
    logits = torch.cat([(z * partner).sum(1, keepdim=True), rivals], 1)
    return -(logits / (temperature or _TUNING_TEMPERATURE)).log_softmax(1)[:, 0].mean()
