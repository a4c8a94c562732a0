"""Making the rows that the user named obey the record, whatever their regions are."""

from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.groups import count_labels, group_means, tally
from ..._core.indices import flatnonzero
from ..graph.known import commonest
from ..graph.links import roots
from .constraints import Group, Groups
from .record import Kind, decisions, standing, standing_answers
from .sketches import Sketched, match, sketched
from .state import Clustering
from .tracked import FREE


def _entries(state: Clustering, index: Tensor) -> Sketched:
    some = state.tracked[index]
    return sketched(state.components, some.component, some.sketch, state.tolerance)


def with_copies_named(state: Clustering) -> Clustering:
    """Give every tracked row that is a copy of a subject that subject."""
    tracked = state.tracked
    named = (tracked.subject == tracked.position) & (tracked.subject != -1)
    named = flatnonzero(named & tracked.sketch[:, 0].isfinite())
    subject = tracked.subject
    if len(named):
        entry = match(_entries(state, named), tracked.sketch)
        subject = subject.where((subject != -1) | (entry < 0), tracked.position[named[entry]])
    # Forgotten copies have no sketch, but they have their anchor.
    theirs = subject[state.kept_at()][tracked.anchor]
    return state.with_tracked(subject=theirs.where(tracked.copy & (subject == -1), subject))


def with_subjects(state: Clustering, index: Tensor) -> tuple[Clustering, Tensor]:
    """Return the state in which decisions can name these tracked rows, and their subjects."""
    tracked = state.tracked
    original = state.kept_at()[tracked.anchor[index]].where(tracked.copy[index], index)
    new = original[tracked.subject[original] == -1].unique()
    subject = tracked.subject.index_copy(0, new, tracked.position[new])
    new = new[tracked.sketch[new, 0].isfinite()]
    first = roots(match(_entries(state, new), tracked.sketch[new], earliest=True))
    subject[new] = tracked.position[new[first]]
    state = with_copies_named(state.with_tracked(subject=subject))
    return state, state.tracked.subject[index]


def with_homes(state: Clustering, known: Tensor, parent: Tensor) -> tuple[Clustering, Tensor]:
    """Open an id for each of the ``known`` classes that has none. Also return the classes' ids."""
    homeless = state.homes(known) < 0
    if homeless.any():
        classes, kind = known[homeless].unique(return_inverse=True)
        parents = commonest(kind, parent[homeless], torch.ones_like(kind), len(classes))
        state, ids = state.with_children(parents)
        state = state.with_decisions(decisions(Kind.HOME, ids, classes))
    return state, state.homes(known)


class _Chooser:
    """Chooses labels for groups of answered rows, and opens at most ``room`` clusters for them."""

    def __init__(self, state: Clustering, index: Tensor, room: float, staying: bool) -> None:
        self.staying = staying
        self.state = state
        self.room = room
        self.parents: list[int] = []
        rows = state.tracked[index]
        regions = state.regions()
        region = regions[index]
        sizes = tally(regions, state.tracked.weight, len(state))
        in_edit = state.sample.in_edit[rows.anchor] & (rows.anchor >= 0)
        in_edit &= (rows.pin == FREE) | (rows.pin == region)

        def by_row(values: Tensor) -> dict[int, int]:
            return dict(zip(index.tolist(), values.tolist(), strict=True))

        self.region = by_row(region)
        self.inside = by_row(rows.inside | (not state.noise))
        self.in_edit = by_row(in_edit)
        subject = state.tracked.subject
        with_copies = tally(state.at(subject), state.tracked.weight * (subject != -1), len(subject))
        self.weight = by_row(with_copies[index])
        self.size = by_row(sizes[region])
        self.strength = by_row(rows.strength)
        self.before = by_row(rows.pin)
        self.regionless = (count_labels(regions, len(state)) == 0).tolist()
        self.means: Tensor | None = None

    def claim(self, group: Group) -> tuple[bool, float]:
        rows = group.rows
        weight = sum(self.weight[row] * (1 + self.strength[row]) for row in rows)
        return any(self.in_edit[row] for row in rows), weight

    def _by_distance(self, row: int) -> list[int]:
        state = self.state
        if self.means is None:
            self.means = group_means(state.sample.x, state.sample.region, len(state))[0]
        x = state.sample.x[state.tracked.anchor[row]]
        order = torch.linalg.vector_norm(self.means - x, dim=1).argsort(stable=True)
        return order[state.lineage.in_use()[order]].tolist()

    def choose(self, group: Group, taken: set[int]) -> int:
        # As little weight as can be leaves its region, and else rather a small region than a large.
        votes: Counter[int] = Counter()
        for row in group.rows:
            votes[self.region[row]] += self.weight[row]
        claims = {r: (self.in_edit[r], votes[self.region[r]], self.size[r]) for r in group.rows}
        rows = sorted(group.rows, key=claims.__getitem__)[::-1]
        if len(rows) == 1 and not self.inside[rows[0]]:
            return -1
        wishes = [self.region[row] for row in rows]
        # A cluster that was opened for these rows keeps its id.
        earlier = [self.before[row] for row in rows if self.before[row] >= 0]
        wishes = earlier + wishes if self.staying else wishes
        wishes += [label for label in earlier if self.regionless[label]]
        if len(self.parents) >= self.room and taken.issuperset(wishes):
            wishes += earlier + self._by_distance(rows[0])
        for label in wishes:
            if label not in taken:
                return label
        self.parents.append(wishes[0])
        return len(self.state) + len(self.parents) - 1


def obeying(state: Clustering, room: float, staying: bool = False) -> Clustering:
    """Pin the subjects so that classes hold, and of moves and answers the latest that can.

    Rows that must leave their cluster get one of their own while there is ``room`` for more, and
    otherwise the nearest. If ``staying``, rows keep their pins wherever they can.
    """
    told = standing(state.record, Kind.CLASS)
    told_at = state.at(told.first)
    state, home = with_homes(state, told.second, state.regions()[told_at])
    moves = standing(state.record, Kind.MOVE)
    moves = moves[(moves.second >= 0) | state.noise]
    target = state.lineage.successor[moves.second].where(moves.second >= 0, -1)
    pin = state.tracked.pin.clone() if staying else torch.full_like(state.tracked.pin, FREE)
    turn = torch.arange(len(moves), device=pin.device)
    last = torch.full_like(pin, -1).scatter_reduce_(0, state.at(moves.first), turn, "amax")
    pin[last >= 0] = target[last[last >= 0]]
    pin[told_at] = home

    answers = standing_answers(state.record)
    if not len(answers):
        return state.with_tracked(pin=pin)
    index = state.at(torch.cat([answers.first, answers.second])).unique()
    groups = Groups(index.tolist())
    known = torch.isin(told_at, index)
    for row, label in zip(told_at[known].tolist(), home[known].tolist(), strict=True):
        groups.fix(row, label)
    said = standing(state.record, Kind.MOVE, Kind.SAME, Kind.DIFFERENT)
    said = said[torch.isin(state.at(said.first), index) & ((said.second != -1) | state.noise)]
    successor = [*state.lineage.successor.tolist(), -1]
    second = said.second.where(said.kind == Kind.MOVE, state.at(said.second))
    in_order = torch.stack([said.kind, state.at(said.first), second], 1).tolist()
    for kind, one, other in reversed(in_order):
        if kind == Kind.MOVE:
            groups.fix(one, successor[other])
        elif kind == Kind.SAME:
            groups.join(one, other)
        else:
            groups.separate(one, other)
    chooser = _Chooser(state, index, room, staying)
    labels = groups.labelled(chooser.claim, chooser.choose)
    pin[index] = torch.tensor([labels[row] for row in index.tolist()], device=pin.device)
    parents = torch.tensor(chooser.parents, dtype=torch.long, device=pin.device)
    return state.with_children(parents)[0].with_tracked(pin=pin)


def broken(state: Clustering) -> Tensor:
    """Mark the standing decisions that the rows' labels go against."""
    record = state.record
    labels = state.labels()
    first = labels[state.at(record.first)]
    together = (first == labels[state.at(record.second)]) & (first >= 0)
    moved = (record.kind == Kind.MOVE) & (record.second >= 0)
    target = state.lineage.successor[record.second * moved].where(moved, -1)
    against = (record.kind == Kind.MOVE) & (first != target)
    outside_its_class = (first < 0) | (state.classes()[first] != record.second)
    against |= (record.kind == Kind.CLASS) & outside_its_class
    against |= (record.kind == Kind.SAME) & ~together
    against |= (record.kind == Kind.DIFFERENT) & together
    return against & (record.overruled == 0)


def without_empty_ids(state: Clustering, was: Tensor, count: int) -> Clustering:
    """Retire ids that have no row left, into the cluster of most rows that ``was`` [T] in them.

    Those from ``count`` on were never shown, so they leave no trace.
    """
    cluster = state.clusters()
    empty = (count_labels(cluster, len(state)) == 0) & state.lineage.in_use()
    if not empty.any():
        return state
    weight = (state.tracked.weight + 1e-300).repeat(2)
    heir = commonest(torch.cat([was, state.regions()]), cluster.repeat(2), weight, len(state))
    ids = state.lineage.ids()
    state = state.joined(heir.where(heir >= 0, cluster[0]).where(empty, ids))
    stays = ~empty | (ids < count)
    if stays.all():
        return state
    number = stays.cumsum(0) - 1
    record = state.record
    home = record.kind == Kind.HOME
    first = number[state.lineage.successor[record.first * home]]
    record = record.replace(first=first.where(home & (record.first >= count), record.first))
    owner = number[state.lineage.successor[state.components.owner]]
    owner = owner.where(state.components.owner >= count, state.components.owner)
    parent = state.lineage.parent
    parent = number[state.lineage.successor[parent]].where(parent >= count, parent)
    state = state.joined(number)
    return replace(
        state,
        record=record,
        components=replace(state.components, owner=owner),
        lineage=state.lineage.replace(parent=parent)[stays],
    )
