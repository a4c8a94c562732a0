"""Labels for the few rows that answers name, under which those answers hold.

This is a loop in Python, but over the user's answers, and never over the table's rows.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field


@dataclass
class Group:
    """Rows that must share a label, which is ``fixed`` if a class or a move says so."""

    rows: list[int]
    fixed: int | None = None
    rivals: set[int] = field(default_factory=set)


class Groups:
    """Rows in groups, by constraints that are given from the strongest to the weakest.

    A constraint that contradicts those before it is passed over.
    """

    def __init__(self, rows: Iterable[int]) -> None:
        self._name = {row: row for row in rows}
        self.groups = {row: Group([row]) for row in self._name}

    def _may_take(self, group: Group, label: int | None) -> bool:
        if label is None or group.fixed is not None:
            return label is None or label == group.fixed
        if label < 0:  # Rows in noise are in no cluster, so they can't be in the same one.
            return len(group.rows) == 1
        return all(self.groups[rival].fixed != label for rival in group.rivals)

    def fix(self, row: int, label: int) -> None:
        group = self.groups[self._name[row]]
        if self._may_take(group, label):
            group.fixed = label

    def separate(self, first: int, second: int) -> None:
        first = self._name[first]
        second = self._name[second]
        one = self.groups[first]
        other = self.groups[second]
        if one is not other and (one.fixed is None or one.fixed != other.fixed):
            one.rivals.add(second)
            other.rivals.add(first)

    def join(self, first: int, second: int) -> None:
        names = self._name[first], self._name[second]
        gone, stays = sorted(names, key=lambda name: len(self.groups[name].rows))
        small = self.groups[gone]
        large = self.groups[stays]
        if gone == stays or gone in large.rivals or -1 in (small.fixed, large.fixed):
            return
        if not (self._may_take(small, large.fixed) and self._may_take(large, small.fixed)):
            return
        del self.groups[gone]
        self._name.update(dict.fromkeys(small.rows, stays))
        large.rows += small.rows
        large.rivals |= small.rivals
        large.fixed = small.fixed if large.fixed is None else large.fixed
        for rival in small.rivals:
            self.groups[rival].rivals.remove(gone)
            self.groups[rival].rivals.add(stays)

    def labelled(
        self, claim: Callable[[Group], tuple[bool, float]], choose: Callable[[Group, set[int]], int]
    ) -> dict[int, int]:
        """Return each row's label. ``choose`` gives a group one that its rivals haven't taken.

        A ``claim`` tells whether a group chooses before all others, and else how early. A group's
        rivals choose right after it, which finds a way with two labels wherever there is one.
        """
        labels = {name: g.fixed for name, g in self.groups.items() if g.fixed is not None}
        claims = {name: claim(group) for name, group in self.groups.items()}
        order = sorted(self.groups, key=claims.__getitem__, reverse=True)
        waiting = deque([*labels, *(name for name in order if claims[name][0])])
        later = order[::-1]
        visited = set()
        while waiting or later:
            name = waiting.popleft() if waiting else later.pop()
            if name in visited:
                continue
            visited.add(name)
            group = self.groups[name]
            if name not in labels:
                taken = {labels[rival] for rival in group.rivals if rival in labels}
                labels[name] = choose(group, taken - {-1})
            waiting.extend(sorted(group.rivals))
        return {row: labels[name] for row, name in self._name.items()}
