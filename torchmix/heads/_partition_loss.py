"""How surely a vMF Dirichlet process keeps the true classes of small problems.

A cluster's evidence depends only on the length of its rows' sum, so everything here is found from
the Gram matrices [B, N, N]. A group is known by its first row.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._core.draws import golden_steps
from .._core.vectors import safe_sqrt
from ..special import bessel_ratio, log_sphere_area, vmf_log_normalizer
from ._slots import MASKED

_POWER_STEPS = 6


class Process(NamedTuple):
    """Clusters of one concentration in ``dim`` coordinates, with uniform means."""

    dim: int
    log_concentration: Tensor
    log_alpha: Tensor
    log_temperature: Tensor

    def evidence(self, square: Tensor) -> Tensor:
        """Return the log evidence of rows whose sum has this ``square``, but for a constant."""
        length = self.log_concentration.exp() * safe_sqrt(square)
        fixed = length.detach()
        value = -log_sphere_area(self.dim) - vmf_log_normalizer(self.dim, fixed)
        if not torch.is_grad_enabled():
            return value
        # The slope is known, at a tenth of what autograd would spend on the series.
        return value.addcmul(length - fixed, bessel_ratio(self.dim / 2 - 1, fixed))


def together(labels: Tensor, mask: Tensor) -> Tensor:
    """Return 1 [..., N, N] where two real rows have one label, and else 0."""
    real = mask.unsqueeze(-1) & mask.unsqueeze(-2)
    return ((labels.unsqueeze(-1) == labels.unsqueeze(-2)) & real).double()


def _is_first(same: Tensor) -> Tensor:
    return (same.tril().sum(-1) == 1).double()


def row_choices(process: Process, gram: Tensor, same: Tensor) -> Tensor:
    """Return each row's log probability of the group of each other row, and last of a new one.

    It is the tempered Gibbs step, given the others' groups. A group's rows share its probability.
    """
    pull = gram @ same
    square = (pull * same).sum(-2).unsqueeze(-2)
    own = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    # Sums are taken without the row itself, and then with it.
    left = square.mT - 2 * pull.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) + own
    without = process.evidence(left).where(same > 0, process.evidence(square))
    joined = square + (1 - same) * (2 * pull + own)
    sizes = same.sum(-1).unsqueeze(-2) - same
    log_sizes = sizes.clamp_min(1).log()
    odds = process.evidence(joined) - without + log_sizes
    odds = odds - process.evidence(own) - process.log_alpha
    others = (sizes > 0) & ~torch.eye(same.shape[-1], dtype=torch.bool, device=same.device)
    logits = (odds / process.log_temperature.exp() - log_sizes).where(others, MASKED)
    return torch.nn.functional.pad(logits, (0, 1)).log_softmax(-1)


def pair_probabilities(process: Process, gram: Tensor, same: Tensor) -> Tensor:
    """Return the probability [B, N, N] that a row's tempered Gibbs step joins it to another."""
    sizes = same.sum(-1).unsqueeze(-2) - same
    joins = row_choices(process, gram, same)[..., :-1].exp() * sizes
    return ((joins + joins.mT) / 2 + torch.eye(same.shape[-1], device=same.device)).clamp_max(1)


def _merge_odds(process: Process, gram: Tensor, same: Tensor) -> Tensor:
    """Return the tempered log odds [B, N, N] of the union of two rows' groups, against the two."""
    cross = same @ gram @ same
    square = cross.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    sizes = same.sum(-1, keepdim=True).clamp_min(1)
    apart = process.evidence(square) + sizes.lgamma()
    union = process.evidence(square + square.mT + 2 * cross) + (sizes + sizes.mT).lgamma()
    return (union - apart - apart.mT - process.log_alpha) / process.log_temperature.exp()


@torch.no_grad()
def _halves(gram: Tensor, same: Tensor) -> Tensor:
    """Return :func:`together` for the halves of each class, across its principal direction."""
    means = same / same.sum(-1, keepdim=True).clamp_min(1)
    along = golden_steps(same.shape[-1], same.device).unsqueeze(-1)
    for _ in range(_POWER_STEPS):
        along = (gram * same) @ (along - means @ along)
        along = along / (means @ along.abs()).clamp_min(1e-300)
    side = along > means @ along
    return same * (side == side.mT)


def partition_loss(process: Process, gram: Tensor, same: Tensor) -> Tensor:
    """Return the mean over problems of three log losses, of the moves away from their classes.

    Those are a row's move to another cluster, a merge of two classes, and a split of one.
    """
    real = same.diagonal(dim1=-2, dim2=-1)
    sizes = same.sum(-1, keepdim=True).clamp_min(1)
    right = torch.cat([same > 0, sizes == 1], -1)
    moves = -row_choices(process, gram, same).masked_fill(~right, MASKED).logsumexp(-1)

    # The odds of a merge or a split grow with its smaller side, as does the cost of a wrong one.
    def cost(odds: Tensor, groups: Tensor, pairs: Tensor) -> Tensor:
        first = _is_first(groups).unsqueeze(-1)
        rows = groups.sum(-1, keepdim=True).clamp_min(1)
        smaller = rows.minimum(rows.mT)
        return (smaller * softplus(odds / smaller) * pairs * first * first.mT).sum((-2, -1)) / 2

    halves = _halves(gram, same)
    merges = cost(_merge_odds(process, gram, same), same, 1 - same)
    splits = cost(-_merge_odds(process, gram, halves), halves, same - halves)
    total = (moves * real).sum(-1) + merges + splits
    return (total / real.sum(-1).clamp_min(1)).mean()
