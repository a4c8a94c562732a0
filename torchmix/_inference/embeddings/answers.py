"""Asking the user about pairs of rows, and taking the answers in."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.special import ndtr

from ..._core.groups import count_labels, renumber
from ...data import first_few
from .belief import (
    THRESHOLD_LOGIT,
    Belief,
    Twigs,
    answered_rows,
    believe,
    chance_and_slope,
    twigs_of,
)
from .bounds import Bounds
from .pins import with_subjects
from .record import Kind, decisions, standing_answers
from .regroup import regrouped, settled_joins
from .sketches import match, sketched
from .state import Clustering
from .steps import as_step
from .tracked import FREE

# Budgets for speed: questions are about so many joins, and of so many rows on either side.
_JOINS = 192
_SIDE_ROWS = 512
_TYPICAL_ROWS = 4  # So many rows speak for their side of a join.


def _by_typicality(state: Clustering, twigs: Twigs, join: int) -> list[list[int]]:
    """Return the rows of either side from its centre outwards, but the less telling ones last.

    Those are rows that decisions name, and rows of clusters that have had their share of the
    answers at this join. Otherwise one pair of clusters could speak for two whole branches.
    """
    sample = state.sample
    kept_at = state.kept_at()
    inside = state.insides()[kept_at] | (not state.noise)
    named = state.tracked.subject[kept_at] != -1
    rows = answered_rows(state)[0]
    asked = rows[twigs.meeting(rows) == join].flatten()
    sides = []
    for side in twigs.sides(join):
        earlier = sample.found[asked[torch.isin(asked, side)]]
        side = side[inside[side]]
        side = side[:: math.ceil(len(side) / _SIDE_ROWS) or 1]
        x = sample.x[side]
        side = side[torch.linalg.vector_norm(x - x.mean(0), dim=1).argsort(stable=True)]
        cluster, count = renumber(sample.found[side])
        due = count_labels(cluster, count)[cluster] * (len(earlier) + 1) / max(len(side), 1)
        heard = (sample.found[side, None] == earlier).sum(1) >= due
        sides.append(side[(2 * named[side] + heard).argsort(stable=True)].tolist())
    return sides


def _are_typical(state: Clustering, rows: Tensor) -> Tensor:
    """Mark the pairs of kept rows [P, 2] that are such as :func:`questions` asks about."""
    typical = [False] * len(rows)
    if len(rows) <= _JOINS:
        twigs = twigs_of(state)
        joins = twigs.meeting(rows).tolist()
        for number, (join, pair) in enumerate(zip(joins, rows.tolist(), strict=True)):
            if join >= 0:
                left, right = _by_typicality(state, twigs, join)
                typical[number] = {*left[:_TYPICAL_ROWS], *right[:_TYPICAL_ROWS]}.issuperset(pair)
    return torch.tensor(typical, dtype=torch.bool, device=rows.device)


def _check_possible(state: Clustering, pairs: Tensor, subject: Tensor, same: Tensor) -> None:
    """Refuse answers that go against the rows themselves, or against their known classes."""
    known = state.known()[state.at(subject)]
    classed = (known >= 0).all(1)
    one_class = known[:, 0] == known[:, 1]
    for refused, reason in (
        (~same & (subject[:, 0] == subject[:, 1]), "different: they are copies of each other"),
        (same & classed & ~one_class, "the same: they are of two known classes"),
        (~same & classed & one_class, "different: they are of one known class"),
    ):
        if refused.any():
            raise ValueError(f"can't call the rows {first_few(pairs[refused])} {reason}")


def _within(state: Clustering, bounds: Bounds, small: int) -> bool:
    """Tell whether the clusters keep the bounds, with no more than so many ``small`` ones."""
    count = int(state.lineage.in_use().sum())
    return bounds.fewest <= count <= (bounds.most or count) and _small(state, bounds) <= small


def _small(state: Clustering, bounds: Bounds) -> int:
    exempt = (state.classes() >= 0) | state.edited() | ~state.lineage.in_use()
    return int(((state.sizes()[1:] < bounds.smallest) & ~exempt).sum())


def answer(state: Clustering, pairs: Tensor, same: Tensor, bounds: Bounds) -> Clustering:
    """Take in whether the rows at each two positions [P, 2] are the ``same`` [P], as one step."""
    index = state.located(pairs)
    typical = _are_typical(state, state.tracked.anchor[index].where(state.tracked.copy[index], -1))
    told, subject = with_subjects(state, index.flatten())
    subject = subject.view(-1, 2)
    _check_possible(told, pairs, subject, same)
    kind = torch.where(same, Kind.SAME, Kind.DIFFERENT)
    added = decisions(kind, subject[:, 0], subject[:, 1], len(state.steps) + 1, typical)
    told = _without_repeated(told, subject).with_decisions(added[subject[:, 0] != subject[:, 1]])

    was = state.clusters()
    after = regrouped(told, bounds, was)
    if (lost := bounds.fewest - int(after.lineage.in_use().sum())) > 0:
        # Rows that were clusters of their own have joined others, so the rest must be cut finer.
        finer = replace(
            bounds, fewest=bounds.fewest + lost, most=bounds.most and bounds.most + lost
        )
        after = regrouped(told, finer, was)
    if not _within(after, bounds, _small(state, bounds)):
        raise ValueError(f"the answers about {first_few(pairs)} can't hold with {bounds.names}")
    return as_step(state, after, answers=True)


def _without_repeated(state: Clustering, subject: Tensor) -> Clustering:
    """Overrule earlier answers about the same pairs, so that only the latest is evidence."""
    record = state.record
    earlier = state.pair_keys(torch.stack([record.first, record.second], 1))
    again = torch.isin(earlier, state.pair_keys(subject))
    again &= (record.kind >= Kind.SAME) & (record.overruled == 0)
    overruled = record.overruled.masked_fill(again, len(state.steps) + 1)
    return replace(state, record=record.replace(overruled=overruled))


def _expected_gain(margin: Tensor, spread: Tensor) -> Tensor:
    """Return by how much a logit at this ``margin`` from the threshold is expected to cross it."""
    z = margin / spread.clamp_min(1e-9)
    return spread * ((z.square() / -2).exp() / math.sqrt(2 * math.pi) - z * ndtr(-z))


def _open_joins(state: Clustering, belief: Belief) -> Tensor:
    """Return the joins at which most pairs are in doubt, of those that answers can change."""
    twigs = belief.twigs
    kept, barred = settled_joins(state, twigs)
    closed = barred | twigs.ranges.highest_above(kept)
    margin = (belief.mean - THRESHOLD_LOGIT).abs()
    doubt = twigs.pairs * _expected_gain(margin, torch.ones_like(margin)) * ~closed
    doubt, joins = doubt.topk(min(_JOINS, len(doubt)))
    return joins[doubt > 0]


def _is_open(state: Clustering, pair: Tensor, bounds: Bounds) -> bool:
    """Tell whether either answer about two kept rows could hold, and would be news."""
    position = state.sample.position[pair]
    rows = state.tracked[state.at(position)]
    entries = sketched(state.components, rows.component, rows.sketch, state.tolerance)
    if match(entries, rows.sketch, earliest=True)[1] == 0:
        return False
    if (state.pins()[state.at(position)] != FREE).all():
        answers = standing_answers(state.record)
        asked = torch.isin(answers.first, rows.subject) & torch.isin(answers.second, rows.subject)
        classed = (state.known()[state.at(position)] >= 0).all()
        if classed or asked.any() or rows.subject[0] == rows.subject[1]:
            return False
    if bounds.fewest > 1 or bounds.most or bounds.smallest:
        try:
            for same in (True, False):
                told = position.new_full((1,), same, dtype=torch.bool)
                answer(state, position[None], told, bounds)
        except ValueError:
            return False
    return True


def questions(state: Clustering, count: int, bounds: Bounds) -> Tensor:
    """Return up to so many pairs of positions, whose answers should place the most pairs better.

    Each is chosen as if those before it had been answered, so they aren't about the same thing.
    """
    belief = believe(state)
    twigs = belief.twigs
    pairs = [twigs.twig[:0].view(0, 2)]
    if not len(twigs.prior) or bounds.most == 1:
        return pairs[0]
    joins = _open_joins(state, belief)
    mean = belief.mean[joins]
    margin = (mean - THRESHOLD_LOGIT).abs()[:, None]
    covariance = belief.covariance(joins)
    tried = torch.zeros_like(joins, dtype=torch.bool)
    used: set[int] = set()
    for _ in range(len(joins)):
        chance, slope = chance_and_slope(mean, covariance.diag())
        information = slope.square() / (chance * (1 - chance))
        worth = twigs.pairs[joins] @ _expected_gain(margin, covariance.abs() * information.sqrt())
        best = int(worth.masked_fill(tried, -1).argmax())
        tried[best] = True
        sides = _by_typicality(state, twigs, int(joins[best]))
        rows = [row for side in sides for row in [row for row in side if row not in used][:1]]
        pair = torch.tensor(rows, dtype=torch.long, device=joins.device)
        if len(rows) < 2 or not _is_open(state, pair, bounds):
            continue
        pairs.append(state.sample.position[pair[None]])
        if len(pairs) > count:
            break
        used.update(rows)
        covariance = covariance - information[best] * covariance[best].outer(covariance[best])
    return torch.cat(pairs)
