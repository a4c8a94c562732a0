"""What answers say of the tree: a Gaussian belief about the logits of its joins.

Its mean starts from the network's. An answer is a noisy probit reading of the join at which its
two rows meet, and the posterior is found by expectation propagation (Minka, 2001).
"""

import math
import operator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr
from torch.utils.weak import WeakIdKeyDictionary

from ..._core.groups import count_labels, rank_in_group, renumber, tally
from ..._core.indices import flatnonzero
from ..graph.partition import THRESHOLD
from ..graph.tree import Ranges, segments
from .record import Kind, standing_answers
from .state import Clustering

THRESHOLD_LOGIT = math.log(THRESHOLD / (1 - THRESHOLD))
# A twig has at most this share of all rows, and this share of a usual cluster's.
_TWIG_OF_TABLE = 1 / 50
_TWIG_OF_CLUSTER = 1 / 4
# The network's logits are drawn in to this size, since the user may want any level, and put this
# far on the side of the threshold that the fit took, so that no answer means no change.
_SUREST = 4.0
_MARGIN = 0.2
# The standard deviations of what a logit shares with all others, with those of branches of about
# its size, and with those near it in the tree, and of what is its own.
_OF_ALL = 0.3
_OF_LEVEL = 1.3
_OF_KIN = 1.35
_OWN = 0.25
_REACH = 2.0  # The middle two fall off over this distance in the logarithm of a branch's size.
# A probit of this scale is close to the logistic function. So many answers are taken to be wrong,
# which also covers rows that aren't what most of their branch is.
_PROBIT_SCALE = 1.7
_WRONG = 0.17
_STEPS = 8
_DAMPING = 0.6
_MOST_ANSWERS = 256  # A budget for speed: so many count as evidence.
_TWIGS = WeakIdKeyDictionary()  # Apart from the state, so that they are never stored with it.


@dataclass(frozen=True)
class Twigs:
    """Small branches of kept rows, as the leaves of a tree in which each found cluster is a branch.

    ``twig`` [n] is each kept row's. A join has a ``prior`` logit [J], so many ``pairs`` [J] of rows
    across it, and the logarithm of the number of rows under it as its ``height`` [J].
    """

    twig: Tensor
    ranges: Ranges
    prior: Tensor
    pairs: Tensor
    height: Tensor

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the prior covariance [a, b] of the logits of these joins."""
        first = first[:, None]
        above = self.ranges.meeting(first.minimum(second), first.maximum(second) + 1)
        ours = self.height[first]
        theirs = self.height[second]
        level = ((ours - theirs).abs() / -_REACH).exp()
        kin = ((ours + theirs - 2 * self.height[above]) / _REACH).exp()
        return _OF_ALL**2 + _OF_LEVEL**2 * level + _OF_KIN**2 * kin + _OWN**2 * (first == second)

    def sides(self, join: int) -> list[Tensor]:
        """Return the kept rows on either side of a join."""
        start, middle, stop = self.ranges.edges[:, join].tolist()
        under = (self.twig >= start) & (self.twig < stop)
        left = self.twig < middle
        return [flatnonzero(side) for side in (under & left, under & ~left)]

    def meeting(self, rows: Tensor) -> Tensor:
        """Return the join [P] at which each two kept rows [P, 2] meet, or −1 if there is none."""
        first, second = self.twig[rows].unbind(1)
        if not len(self.prior):
            return torch.full_like(first, -1)
        return self.ranges.meeting(first, second).where((first != second) & (rows >= 0).all(1), -1)


def _middle_places(place: Tensor, group: Tensor, count: int) -> Tensor:
    order = place.argsort(stable=True)
    group = group[order]
    middle = rank_in_group(group) == count_labels(group, count).long()[group] // 2
    return tally(group, place[order] * middle, count).long()


def twigs_of(state: Clustering) -> Twigs:
    """Return the state's twigs. Answers don't change them, so they are kept between answers."""
    inputs = state.sample.place, state.tracked.component, state.branches
    earlier, twigs = _TWIGS.get(state.sample.found, ((), None))
    if twigs is None or any(map(operator.is_not, inputs, earlier)):
        twigs = _twigs(state)
        _TWIGS[state.sample.found] = inputs, twigs
    return twigs


def _twigs(state: Clustering) -> Twigs:
    sample = state.sample
    branches = state.branches
    rows = branches.ranges()
    found, clusters = renumber(sample.found)
    usual = count_labels(found, clusters)[found].mean()
    most = (_TWIG_OF_CLUSTER * usual).clamp_max(_TWIG_OF_TABLE * len(sample))
    piece = segments(rows.stop - rows.start > most)[sample.place]
    component = state.tracked.component[state.kept_at()]
    part = renumber(found * len(state.components) + component)[0]
    twig, count = renumber(part * (len(branches.rank) + 1) + piece)

    home = _middle_places(sample.place, found, clusters)
    owner = found.new_zeros(count).scatter_(0, twig, found)
    place = _middle_places(sample.place, twig, count)
    order, joins, apart = branches.nested(place, owner, home)
    ranges = Ranges(branches.rank[joins].add(apart, alpha=len(branches.rank)))
    logit = _SUREST * (branches.logit[joins].double() / _SUREST).tanh()
    if_apart = logit.clamp_max(THRESHOLD_LOGIT - _MARGIN)
    prior = if_apart.where(apart, logit.clamp_min(THRESHOLD_LOGIT + _MARGIN))
    sides = ranges.over_leaves(count_labels(twig, count)[order])
    return Twigs(order.argsort()[twig], ranges, prior, sides.prod(0), sides.sum(0).log())


def chance_and_slope(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance of the answer "same" under this belief, and its derivative in the mean."""
    scale = (variance + _PROBIT_SCALE**2).sqrt()
    z = mean / scale
    density = (z.square() / -2).exp() / math.sqrt(2 * math.pi)
    return _WRONG + (1 - 2 * _WRONG) * ndtr(z), (1 - 2 * _WRONG) * density / scale


@dataclass(frozen=True)
class Belief:
    """The posterior ``mean`` [J] of the joins' logits, after answers at the joins ``read`` [A].

    ``factor`` [A, A] is the Cholesky factor of their covariance with the answers' noise.
    """

    twigs: Twigs
    mean: Tensor
    read: Tensor
    factor: Tensor

    def covariance(self, joins: Tensor) -> Tensor:
        """Return the posterior covariance of these joins' logits."""
        shared = self.twigs.covariance(self.read, joins)
        known = torch.linalg.solve_triangular(self.factor, shared, upper=False)
        return self.twigs.covariance(joins, joins) - known.mT @ known


def answered_rows(state: Clustering) -> tuple[Tensor, Tensor, Tensor]:
    """Return the standing answers' kept rows [A, 2] or −1, and which are "same" and typical."""
    answers = standing_answers(state.record)
    rows = state.tracked.anchor[state.at(torch.stack([answers.first, answers.second], 1))]
    return rows, answers.kind == Kind.SAME, answers.weight > 0


def _weights(same: Tensor, typical: Tensor, share: Tensor) -> Tensor:
    """Return how much each answer counts, if its rows' clusters have this ``share`` of its join.

    Pairs that weren't asked for may have been chosen for their answers, as known duplicates are.
    Taken as random, those would join all clusters. So where one answer outnumbers the other, it
    counts only a few times in all, and "same" speaks for little more than its own two clusters.
    """
    sames = (same & ~typical).sum().double()
    others = (~same & ~typical).sum().double()
    narrow = share ** (1 - ((1 + 2 * others) / sames).clamp_max(1))
    for_same = ((2 + 3 * others) / sames).clamp_max(1) * narrow
    for_others = ((2 + 3 * sames) / others).clamp_max(1)
    return for_same.where(same, for_others).masked_fill(typical, 1)


def believe(state: Clustering) -> Belief:
    """Return the belief that the standing answers leave."""
    twigs = twigs_of(state)
    rows, same, typical = answered_rows(state)
    join = twigs.meeting(rows)
    if not (join >= 0).any():
        return Belief(twigs, twigs.prior, join[:0], twigs.prior.new_zeros(0, 0))
    found, clusters = renumber(state.sample.found)
    share = count_labels(found, clusters)[found[rows]].prod(1) / twigs.pairs[join]
    weight = _weights(same, typical, share.clamp_max(1)) * (join >= 0)
    # The answers that count most are taken, and of equal ones the latest.
    chosen = weight.argsort(stable=True)[-min(_MOST_ANSWERS, int((join >= 0).sum())) :]
    weight = (weight[chosen] * weight.sum() / weight[chosen].sum()).clamp(1e-6, 1)
    read = join[chosen]
    sign = 2 * same[chosen].double() - 1

    # Each answer is replaced by a Gaussian reading of its join's shift, of some precision.
    covariance = twigs.covariance(read, read)
    precision = torch.full_like(weight, 1e-6)
    natural = torch.zeros_like(weight)
    for step in range(_STEPS + 1):
        factor = torch.linalg.cholesky_ex(covariance + precision.reciprocal().diag())[0]
        whitening = torch.linalg.solve_triangular(factor, torch.ones_like(sign).diag(), upper=False)
        pull = whitening.mT @ (whitening @ (natural / precision))
        if step == _STEPS:
            break
        # The belief about each answer's join that the other answers leave.
        inverse = whitening.square().sum(0)
        variance = (1 / inverse - 1 / precision).clamp_min(_OWN**2 / len(read))
        shift = natural / precision - pull / inverse
        margin = sign * (twigs.prior[read] + shift)
        chance, slope = chance_and_slope(margin, variance)
        slope = slope / chance
        # An answer that seems wrong widens the belief, which a Gaussian reading can't do.
        curvature = (slope * (slope + margin / (variance + _PROBIT_SCALE**2))).clamp_min(1e-3)
        matched = weight * curvature / (1 - curvature * variance)
        rate = _DAMPING if step else 1.0
        natural = natural.lerp(matched * (shift + sign * slope / curvature), rate)
        precision = precision.lerp(matched, rate)
    every = torch.arange(len(twigs.prior), device=read.device)
    mean = [twigs.covariance(some, read) @ pull for some in every.split(2**12)]
    return Belief(twigs, twigs.prior + torch.cat(mean), read, factor)
