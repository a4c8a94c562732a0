"""Keeping the heads of an averaged model, or of a teacher, true to their originals."""

import torch
from torch import nn

from ._head import ClusteringHead


def heads_in(model: nn.Module) -> dict[str, ClusteringHead]:
    """Return every head in a model, by its name there."""
    return {name: part for name, part in model.named_modules() if isinstance(part, ClusteringHead)}


@torch.no_grad()
def copy_heads(source: nn.Module, target: nn.Module) -> None:
    """Give each head in ``target`` the clusters of its original in ``source``.

    A slot holds another cluster after each update, so a head can't be averaged like other weights.
    Call this after every averaging step and update, or once before ``target`` is used.

    >>> from torch.optim.swa_utils import AveragedModel
    >>> model = nn.Sequential(nn.Linear(8, 8), ClusteringHead(8))
    >>> averaged = AveragedModel(model)
    >>> averaged.update_parameters(model)
    >>> copy_heads(model, averaged)
    """
    originals, copies = (
        [[*head.parameters(), *head.buffers()] for head in heads_in(model).values()]
        for model in (source, target)
    )
    forms = [[[list(v.shape) for v in head] for head in heads] for heads in (originals, copies)]
    if not originals or forms[0] != forms[1]:
        raise ValueError(
            f"expected two models with the same ClusteringHeads, got the shapes {forms[0]} "
            f"and {forms[1]}"
        )
    for original, copy in zip(sum(originals, []), sum(copies, []), strict=True):
        copy.copy_(original)
