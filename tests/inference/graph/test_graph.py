"""The graph's pieces, against dense and naive versions."""

import itertools
import math

import pytest
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import silhouette_samples

from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering
from torchmix._core.vectors import highest
from torchmix._inference.graph import choice, components, measures
from torchmix._inference.graph import linkage as agglomeration
from torchmix._inference.graph.dominant_axes import find_damping, negentropy
from torchmix._inference.graph.graph import build_graph, inverse_dimension
from torchmix._inference.graph.linkage import Groups, average_linkage, graph_linkage
from torchmix._inference.graph.links import Links, connected
from torchmix._inference.graph.measures import Level, Views
from torchmix._inference.graph.neighbours import nearest_rows
from torchmix._inference.graph.tree import Tree, grow_tree
from torchmix.data import Rows

seeds = pytest.mark.parametrize("seed", range(5))


@pytest.mark.parametrize("width", [7, 301, 5000])
def test_highest_is_topk(width):
    values = torch.randn(20, width)
    assert all(map(torch.equal, highest(values, 5), values.topk(5)))


@pytest.mark.parametrize(("size", "recall"), [(300, 0.999), (8000, 0.95)])
def test_neighbours_are_those_of_a_full_search(size, recall):
    x = topics([size // 10] * 10, 12, 0.5)[0]
    found = nearest_rows(x, torch.Generator().manual_seed(0), 15)[:200]
    distance = torch.cdist(x[:200], x).square()
    torch.testing.assert_close(found.distance, distance.gather(1, found.index))
    exact = distance.topk(16, largest=False).indices[:, 1:]
    assert (found.index[:, :, None] == exact[:, None]).any(2).double().mean() > recall


def test_averaging_is_a_matrix_product():
    links, values = (
        Links.ranked(nearest_rows(torch.randn(40, 5), None, 6).index),
        torch.randn(40, 3),
    )
    dense = torch.zeros(40, 40).scatter_(1, links.index, links.weight)
    torch.testing.assert_close(links.average(values), dense @ values)
    labels = torch.arange(40) % 3
    torch.testing.assert_close(links.held(labels), (dense * (labels == labels[:, None])).sum(1))


def test_connected_components_are_scipys():
    first, second = torch.randint(300, (2, 200))
    links = coo_array(([1] * 200, (first, second)), (300, 300))
    assert same_clusters(connected(first, second, 300), connected_components(links)[1])


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_dimension_of_a_surface(dim):
    x = torch.rand(3000, dim).double() @ torch.randn(20, 20).double().svd().U[:dim]
    assert 1 / inverse_dimension(nearest_rows(x, None, 15)) == pytest.approx(dim, rel=0.15)


@seeds
def test_average_linkage_is_scipys(seed):
    torch.manual_seed(seed)
    x = torch.randn(120, 4).double()
    joins, costs = average_linkage(Groups.single(x), math.inf, torch.Generator())
    expected = linkage(x, "average", "sqeuclidean")
    torch.testing.assert_close(costs, torch.from_numpy(expected[:, 2]))
    for count in (2, 7, 60):
        assert same_clusters(Tree(joins).cut(count), fcluster(expected, count, "maxclust"))


@seeds
def test_by_distance_alone_a_full_graphs_tree_is_scipys(seed, monkeypatch):
    torch.manual_seed(seed)
    monkeypatch.setattr(agglomeration, "_SLACK", 1.0)
    monkeypatch.setattr(agglomeration, "_LINK_POWER", 0.0)
    x = torch.randn(60, 4)
    links = Links.ranked(nearest_rows(x, None, 59).index)
    tree = Tree(graph_linkage(Groups.single(x), links, torch.Generator())[0])
    expected = linkage(x, "average", "sqeuclidean")
    for count in (2, 7, 30):
        assert same_clusters(tree.cut(count), fcluster(expected, count, "maxclust"))


@seeds
def test_links_join_a_wide_cluster_before_two_tight_ones(seed):
    """A bar's halves are farther apart than the two small blobs, which share no link."""
    torch.manual_seed(seed)
    bar = torch.stack([torch.linspace(0, 4, 200), 0.1 * torch.randn(200)], 1)
    blobs = torch.tensor([[1.1, 9.0], [2.9, 9.0]]).repeat_interleave(40, 0)
    x = torch.cat([bar, blobs + 0.02 * torch.randn(80, 2)])
    links = Links.ranked(nearest_rows(x, None, 15).index)
    joins = graph_linkage(Groups.single(x), links, torch.Generator())[0]
    assert same_clusters(Tree(joins).cut(3), [0] * 200 + [1] * 40 + [2] * 40)


@seeds
def test_with_no_slack_the_tree_of_components_is_scipys_ward(seed, monkeypatch):
    torch.manual_seed(seed)
    monkeypatch.setattr(agglomeration, "_SLACK", 1.0)
    monkeypatch.setattr(agglomeration, "_CANDIDATES", 50)
    x, own = torch.randn(50, 4).double(), torch.arange(50)
    tree = grow_tree(Groups.single(x), own, own * 0 - 1, torch.Generator())[0]
    for count in (2, 7, 30):
        assert same_clusters(tree.cut(count), fcluster(linkage(x, "ward"), count, "maxclust"))


@seeds
def test_parts_join_within_their_clusters_first_and_across_classes_last(seed):
    torch.manual_seed(seed)
    owner = torch.arange(200) % 40
    classes = torch.arange(40).where(torch.arange(40) < 12, -1)[owner]
    tree = grow_tree(Groups.single(torch.randn(200, 3)), owner, classes, torch.Generator())[0]
    assert same_clusters(tree.cut(40), owner)
    assert same_clusters(tree.cut(12)[classes >= 0], classes[classes >= 0])
    assert tree.cut(1).unique().tolist() == [0]


def test_silhouettes_are_scikit_learns():
    x, generator = topics([30, 20, 9, 1], 16, 0.5)[0], torch.Generator()
    graph = build_graph(x, torch.ones(60).double(), True, generator)[0]
    labels = torch.tensor([0] * 30 + [1] * 20 + [2] * 9 + [3])
    level = Views(graph, Links.ranked(graph.neighbours.index), generator).measure(labels)
    rows = torch.from_numpy(silhouette_samples(graph.x, labels, metric="sqeuclidean")).float()
    expected = torch.stack([rows[labels == k].mean() for k in range(4)])
    torch.testing.assert_close(level.measures["silhouette"], expected)


def test_the_angular_silhouette_is_the_cosines_if_rows_are_of_one_length(monkeypatch):
    monkeypatch.setattr(measures, "_HEIGHT", 0.0)
    x, y = topics([20, 9], 16, 0.5)
    x, y, generator = torch.cat([x, -x]), torch.cat([y, y + 2]), torch.Generator()
    graph = build_graph(x, torch.ones(58).double(), True, generator)[0]
    level = Views(graph, Links.ranked(graph.neighbours.index), generator).measure(y)
    rows = torch.from_numpy(silhouette_samples(x, y, metric="cosine")).float()
    expected = torch.stack([rows[y == k].mean() for k in range(4)])
    torch.testing.assert_close(level.measures["angular silhouette"], expected)


@seeds
def test_the_best_branches_are_the_best_of_all_cuts(seed):
    torch.manual_seed(seed)
    leaves, scores = torch.arange(8), [torch.randn(8 >> depth) for depth in range(3)]
    levels = [
        (Level(leaves >> k, torch.full_like(score, 2**k), {}), leaves[: 16 >> k] // 2, score)
        for k, score in enumerate(scores)
    ]

    def cuts(depth, node):
        yield [(depth, node)]
        if depth:
            halves = cuts(depth - 1, 2 * node), cuts(depth - 1, 2 * node + 1)
            yield from (a + b for a, b in itertools.product(*halves))

    every = [a + b for a, b in itertools.product(cuts(2, 0), cuts(2, 1))]
    best = max(every, key=lambda cut: sum(scores[k][node] * 2**k for k, node in cut))
    expected = [label for label, (k, _) in enumerate(best) for _ in range(2**k)]
    assert same_clusters(choice.best_branches(levels), expected)


def test_negentropy_is_that_of_known_laws():
    """With 2,000 rows its standard error is about 0.02."""
    noise = torch.randn(2000, 2).double()
    apart = noise[:, :1] + 20 * (torch.arange(2000) % 2)[:, None]
    assert negentropy(noise) == pytest.approx(0, abs=0.08)
    assert negentropy(apart) == pytest.approx(math.log(101) / 2 - math.log(2), abs=0.08)


@pytest.mark.parametrize(("count", "turn"), [(3, 0.0), (3, 0.3), (3, 0.8), (4, 0.0)])
def test_dominant_axes_that_part_clusters_only_together_are_kept(count, turn):
    angle = turn + 2 * torch.pi / count * (torch.arange(1200) % count)[torch.randperm(1200)]
    plane = torch.stack([1.1 * angle.cos(), angle.sin()], 1) + 0.27 * torch.randn(1200, 2)
    rest = 0.1 * torch.randn(1200, 30)
    assert find_damping(torch.cat([plane, rest], 1), False).scales.min() > 0.7
    noisy = torch.cat([0.8 * torch.randn(1200, 2), rest], 1)
    assert find_damping(noisy, False).scales[:2].max() < 0.1


@pytest.mark.parametrize("copied", [10, 200])
def test_near_copies_are_one_node_whose_neighbours_are_the_others(copied):
    x = topics([50] * 4, 64, 0.4)[0]
    rows = torch.cat([x, x[:copied] + 1e-3 * torch.randn(copied, 64)])
    graph, node = build_graph(rows, torch.ones(len(rows)).double(), True, torch.Generator())
    assert len(graph) == 200 and torch.equal(node[:copied], node[200:])
    exact = nearest_rows(graph.x, None, 5).index
    assert (graph.neighbours.index[:, :5] == exact).double().mean() > 0.95


def test_rows_find_their_likeliest_component_across_tiles(monkeypatch):
    x = torch.nn.functional.normalize(torch.randn(300, 8))
    atlas = EmbeddingClustering(40, random_state=0).fit(x)._state.atlas
    monkeypatch.setattr(components, "_TILE", 7)
    assert torch.equal(atlas.nearest(Rows.of(x))[0], atlas.scorer(x)(x).argmax(1))
