"""The names of the clusters in use, from those that ids were given and from the ids' lineage."""

import itertools

from .lineage import Lineage

#: For each id that has been named: its name, and whether the user set that by hand.
Given = dict[int, tuple[str, bool]]


def distinct_names(wishes: dict[int, str]) -> dict[int, str]:
    """Return the names, with a number after each that an earlier one has too."""
    reserved = {name.casefold() for name in wishes.values()}
    turns: dict[str, itertools.count[int]] = {}
    names = {}
    for cluster, wish in wishes.items():
        name = wish
        if wish.casefold() in turns:
            numbered = (f"{wish} {number}" for number in turns[wish.casefold()])
            name = next(name for name in numbered if name.casefold() not in reserved)
            reserved.add(name.casefold())
        turns.setdefault(wish.casefold(), itertools.count(2))
        names[cluster] = name
    return names


def own_names(given: Given, lineage: Lineage) -> Given:
    """Return the names of the ids in use. One set by hand prevails, and else the id's own."""
    successor = lineage.successor.tolist()
    weakest_first = sorted(given, key=lambda k: (given[k][1], successor[k] == k, -k))
    return {successor[k]: given[k] for k in weakest_first}


def present_names(given: Given, lineage: Lineage) -> dict[int, str]:
    """Return the names to show. A part that split off has its parent's, and so gets a number."""
    if not given:
        return {}
    own = own_names(given, lineage)
    wishes = {k: own[k][0] for k in sorted(own, key=lambda k: (not own[k][1], k))}
    automatic = not all(by_hand for _, by_hand in given.values())
    successor = lineage.successor.tolist()
    inherited: dict[int, str | None] = {-1: None}
    for k, parent in enumerate(lineage.parent.tolist()):
        named = own.get(k) or given.get(k) or own.get(successor[k])
        inherited[k] = named[0] if named else inherited.get(parent)
        if successor[k] == k and k not in wishes and (inherited[k] or automatic):
            wishes[k] = inherited[k] or f"cluster {k}"
    return dict(sorted(distinct_names(wishes).items()))
