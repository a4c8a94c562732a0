"""The graph's pieces, against dense and naive versions."""

import math

import pytest
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering
from torchmix._core.vectors import highest
from torchmix._inference.graph import components
from torchmix._inference.graph import linkage as agglomeration
from torchmix._inference.graph.dominant_axes import find_damping, negentropy
from torchmix._inference.graph.graph import build_graph, inverse_dimension
from torchmix._inference.graph.linkage import Groups, average_linkage, graph_linkage
from torchmix._inference.graph.links import Links, connected
from torchmix._inference.graph.neighbours import nearest_rows
from torchmix._inference.graph.tree import Tree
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
    torch.testing.assert_close(
        links.share_inside(labels), (dense * (labels == labels[:, None])).sum(1)
    )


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
    tree = Tree(graph_linkage(Groups.single(x), links, torch.Generator()))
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
    joins = graph_linkage(Groups.single(x), links, torch.Generator())
    assert same_clusters(Tree(joins).cut(3), [0] * 200 + [1] * 40 + [2] * 40)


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
    graph = build_graph(rows, torch.ones(len(rows)).double(), True, torch.Generator())
    assert len(graph) == 200 and torch.equal(graph.node[:copied], graph.node[200:])
    exact = nearest_rows(graph.x, None, 5).index
    assert (graph.neighbours.index[:, :5] == exact).double().mean() > 0.95


def test_rows_find_their_likeliest_component_across_tiles(monkeypatch):
    x = torch.nn.functional.normalize(torch.randn(300, 8))
    atlas = EmbeddingClustering(40, random_state=0).fit(x)._labeller.atlas
    monkeypatch.setattr(components, "_TILE", 7)
    assert torch.equal(atlas.nearest(Rows.of(x))[0], atlas.scorer(x)(x).argmax(1))
