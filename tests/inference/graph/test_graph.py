"""The graph's pieces, against dense and naive versions."""

import itertools
import math

import pytest
import torch
from scipy.sparse.csgraph import connected_components

from tests.estimators import same_clusters, topics
from torchmix._core.vectors import highest
from torchmix._inference.graph import ladder
from torchmix._inference.graph.graph import build_graph
from torchmix._inference.graph.links import Links, connected, link_neighbours, strengths
from torchmix._inference.graph.neighbours import nearest_rows
from torchmix._inference.graph.tree import grow_tree


def dense(links):
    table = torch.zeros(len(links), len(links), dtype=links.weight.dtype)
    return table.index_put_((links.source, links.target), links.weight)


def random_links(size, count):
    first, second = torch.randint(size, (2, count))
    apart = first != second
    return Links.joining(first[apart], second[apart], torch.rand(int(apart.sum())), size)


@pytest.mark.parametrize("width", [7, 301, 5000])
def test_highest_is_topk(width):
    values = torch.randn(20, width)
    assert all(map(torch.equal, highest(values, 5), values.topk(5)))


@pytest.mark.parametrize(("size", "recall"), [(300, 0.999), (8000, 0.95)])
def test_neighbours_are_those_of_a_full_search(size, recall):
    x = topics([size // 10] * 10, 12, 0.5)[0]
    found = nearest_rows(x, torch.Generator().manual_seed(0))[:200]
    distance = torch.cdist(x[:200], x).square()
    torch.testing.assert_close(found.distance, distance.gather(1, found.index))
    exact = distance.topk(16, largest=False).indices[:, 1:]
    assert (found.index[:, :, None] == exact[:, None]).any(2).double().mean() > recall


def test_links_are_a_fuzzy_union():
    neighbours = nearest_rows(torch.randn(50, 5), None)
    weight = strengths(neighbours.distance)
    torch.testing.assert_close(weight.sum(1), torch.full((50,), 4.0), atol=0.01, rtol=0)
    one_way = torch.zeros(50, 50).scatter_(1, neighbours.index, weight)
    both = one_way + one_way.T - one_way * one_way.T
    torch.testing.assert_close(dense(link_neighbours(neighbours)), both)


def test_contracting_and_averaging_are_matrix_products():
    links, labels, values = random_links(40, 300), torch.arange(40) % 7, torch.randn(40, 3)
    member = torch.eye(7)[labels]
    joint, coarse = member.T @ dense(links) @ member, links.between(labels, 7)
    torch.testing.assert_close(coarse.degree, joint.sum(1))
    torch.testing.assert_close(dense(coarse), joint.fill_diagonal_(0))
    torch.testing.assert_close(links.average(values), dense(links) @ values / links.degree[:, None])


def test_connected_components_are_scipys():
    links = random_links(300, 200)
    expected = connected_components(dense(links).numpy())[1]
    assert same_clusters(connected(links.source, links.target, 300), expected)


@pytest.mark.parametrize("table", [0, 1000])
def test_a_node_moves_to_the_linked_cluster_of_highest_modularity(table, monkeypatch):
    monkeypatch.setattr(ladder, "_TABLE", table)
    monkeypatch.setattr(ladder, "_MOVING", 2.0)
    links, labels = random_links(30, 120), torch.arange(30) % 6
    weight, degree = dense(links).double(), links.degree.double()
    gain = weight - 1.7 * degree.outer(degree) / degree.sum()

    def modularity(node, cluster):
        moved = labels.index_fill(0, torch.tensor(node), cluster)
        return gain[moved[:, None] == moved].sum()

    moved = ladder.move_nodes(links, labels, 1.7, 1, torch.Generator())
    for node in range(30):
        options = {*labels[weight[node] > 0].tolist(), int(labels[node])}
        assert moved[node] == max(options, key=lambda cluster: modularity(node, cluster))


def test_the_tree_is_that_of_joining_the_best_pair_each_time():
    links = random_links(14, 400)
    tree = grow_tree(links, torch.randn(14, 3), torch.zeros(14).long(), torch.full((14,), -1))
    weight, groups = dense(links), [[node] for node in range(14)]

    def affinity(pair):
        first, second = pair
        return weight[first][:, second].sum() / math.prod(links.degree[g].sum() for g in pair)

    while len(groups) > 1:
        first, second = max(itertools.combinations(groups, 2), key=affinity)
        groups = [group for group in groups if group not in (first, second)] + [first + second]
        labels = tree.cut(len(groups))
        assert len({int(labels[group[0]]) for group in groups}) == len(groups)
        assert all(len(labels[group].unique()) == 1 for group in groups)


@pytest.mark.parametrize(("count", "turn"), [(3, 0.0), (3, 0.3), (3, 0.8), (4, 0.0)])
def test_loud_axes_that_part_clusters_only_together_are_kept(count, turn):
    angle = turn + 2 * torch.pi / count * (torch.arange(1200) % count)
    plane = torch.stack([1.1 * angle.cos(), angle.sin()], 1) + 0.27 * torch.randn(1200, 2)
    x = torch.cat([plane, 0.1 * torch.randn(1200, 30)], 1)

    def removed(x):
        return build_graph(x, torch.ones(1200).double(), 32, torch.Generator())[0].noisy.shape[1]

    assert removed(x) == 0
    assert removed(torch.cat([0.8 * torch.randn(1200, 2), x[:, 2:]], 1)) == 2
