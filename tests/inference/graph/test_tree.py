"""Trees as rows of leaves, against loops over their branches."""

import itertools

import pytest
import torch

from tests.estimators import same_clusters
from torchmix._inference.graph import measures
from torchmix._inference.graph.tree import Branches, Ranges, Tree, segments

pytestmark = pytest.mark.parametrize("joins", [1, 2, 7, 8, 40])


def branches(rank, start=0, stop=None):
    """Yield each join with the range of its leaves."""
    stop = len(rank) + 1 if stop is None else stop
    if stop - start > 1:
        join = start + int(rank[start : stop - 1].argmax())
        yield join, start, stop
        yield from branches(rank, start, join + 1)
        yield from branches(rank, join + 1, stop)


def test_ranges_sums_and_meetings(joins):
    rank = torch.randperm(joins)
    ranges = Ranges(rank)
    values = torch.randn(joins + 1).double()
    for join, start, stop in branches(rank):
        assert ranges.edges[:, join].tolist() == [start, join + 1, stop]
        sums = torch.stack([values[start : join + 1].sum(), values[join + 1 : stop].sum()])
        torch.testing.assert_close(ranges.over_leaves(values)[:, join], sums)
        pairs = torch.cartesian_prod(torch.arange(start, join + 1), torch.arange(join + 1, stop))
        assert (ranges.meeting(*pairs.flip(1).unbind(1)) == join).all()


@pytest.mark.parametrize("seed", range(5))
def test_no_cut_keeps_more_gain_than_the_best(joins, seed):
    torch.manual_seed(seed)
    rank = torch.randperm(joins) if seed else torch.arange(joins)
    gain = torch.randn(joins).double()

    def best(start, stop):
        if stop - start == 1:
            return 0
        join = start + int(rank[start : stop - 1].argmax())
        return max(
            float(gain[start : stop - 1].sum()), best(start, join + 1) + best(join + 1, stop)
        )

    ranges = Ranges(rank)
    borders = ranges.best_borders(gain)
    assert borders[ranges.parent][borders].all()
    assert float(gain[~borders].sum()) == pytest.approx(best(0, joins + 1))


def test_a_list_of_joins_has_the_same_levels_in_a_row(joins):
    alive = torch.randperm(joins + 1).tolist()
    made = []
    while len(alive) > 1:
        gone = alive.pop()
        made.append([alive[torch.randint(len(alive), ())], gone])
    tree = Tree(torch.tensor(made))
    place, rank = tree.in_a_row()
    for count in range(1, joins + 2):
        assert same_clusters(segments(rank > joins - count)[place], tree.cut(count))


def test_pairs_of_one_group_are_counted_where_they_meet(joins):
    rank = torch.randperm(joins)
    place = torch.randperm(joins + 1)
    group = torch.randint(3, (joins + 1,))
    weight = torch.rand(joins + 1).double()
    expected = torch.zeros(joins).double()
    for a, b in itertools.combinations(place.argsort().tolist(), 2):
        join = place[a] + rank[place[a] : place[b]].argmax()
        expected[join] += weight[a] * weight[b] * (group[a] == group[b])
    torch.testing.assert_close(Branches(rank, rank).pairs_together(place, group, weight), expected)


def test_mean_distances_are_those_of_all_pairs(joins):
    rank = torch.randperm(joins)
    ranges = Ranges(rank)
    x = torch.randn(joins + 1, 5).double()
    across, inner, _ = measures._distances(x, ranges, ranges.edges.diff(dim=0).double())
    for join, start, stop in branches(rank):
        left = x[start : join + 1]
        assert across[join] == pytest.approx(torch.cdist(left, x[join + 1 : stop]).square().mean())
        if len(left) > 1:
            assert inner[0, join] == pytest.approx(torch.pdist(left).square().mean())
