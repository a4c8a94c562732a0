import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchmix
from tests.estimators import clusters, make, topics
from torchmix import plot

plt.switch_backend("Agg")


@pytest.fixture
def ax():
    yield plt.figure().add_subplot()
    plt.close("all")


def test_points_land_at_their_longitude_and_latitude(ax):
    assert plot.sphere_clusters(torch.tensor([[0, 2.0, 0], [1, 0, 1]]), [0, 1], ax) is ax
    np.testing.assert_allclose(
        ax.collections[0].get_offsets(), [[np.pi / 2, 0], [0, np.pi / 4]], atol=1e-6
    )


def test_density_peaks_at_the_mean(ax):
    plot.sphere_density(
        torchmix.distributions.VonMisesFisher(torch.eye(3)[1], 5.0), ax, resolution=45
    )
    values = ax.collections[0].get_array()
    assert np.unravel_index(values.argmax(), values.shape) == (22, 67)


def test_cluster_names_stay_text(ax):
    x, y = clusters("vmf", 60)
    names = np.array([r"$\broken$", "_hidden", "plain"])
    plot.embeddings(x, names[y], ax).figure.canvas.draw()
    assert {text.get_text() for text in ax.texts} == set(names)
    with pytest.raises(ValueError, match="expected 60 labels"):
        plot.embeddings(x, y[1:])


@pytest.mark.parametrize("count", [1, 3])
def test_the_tree_has_one_join_fewer_than_leaves(ax, count):
    plot.cluster_tree(make("embedding").fit(clusters("vmf", count=count)[0]), ax, n_leaves=6)
    assert len(ax.collections[0].get_segments()) == 5


def test_the_trace_is_drawn_as_it_is(ax):
    model = make("dp-vmf").fit(clusters("vmf")[0])
    np.testing.assert_array_equal(
        plot.trace(model, ax).lines[0].get_ydata(), model.trace_["n_clusters"]
    )


def test_ellipses_have_their_matrices_shape(ax):
    (ellipses,) = plot.spd_ellipses([[[5.0, 4], [4, 5]]], ax=ax).collections
    assert ellipses.get_angles()[0] == pytest.approx(45)
    assert ellipses.get_widths()[0] / ellipses.get_heights()[0] == pytest.approx(3)


def overlap(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("names", [None, [rf"_$\topic$ {k} costs $5" for k in range(100)]])
def test_a_hundred_names_are_all_readable(names, ax):
    x, y = topics([4] * 100, 64, 0.9)
    model = make("embedding").fit(x)
    flat, tree = plot.embeddings(x, y, names=names), plot.cluster_tree(model, names=names)
    for figure, texts in ((flat.figure, flat.texts), (tree.figure, tree.get_xticklabels())):
        figure.canvas.draw()
        assert {text.get_text() for text in texts} == set(names or map(str, range(100)))
        assert not overlap(texts) and min(text.get_fontsize() for text in texts) >= 6
    with pytest.raises(ValueError, match="a name for cluster"):
        plot.cluster_tree(model, names=["one"])


def test_the_key_has_the_ellipses_colours(ax):
    names = {2: r"$\b$", 7: "_a"}
    plot.spd_ellipses(torch.eye(2).expand(3, 2, 2), None, [7, 2, 7], ax, names=names)
    ax.figure.canvas.draw()
    key = ax.get_legend()
    assert [text.get_text() for text in key.get_texts()] == list(names.values())
    colours = [patch.get_facecolor() for patch in key.get_patches()]
    np.testing.assert_allclose(colours, ax.collections[0].get_facecolor()[[1, 0]])


def test_the_traces_labels_are_inside_the_figure(ax):
    drawn = plot.trace(make("dp-vmf").fit(clusters("vmf")[0]), quantity="log_joint")
    drawn.figure.canvas.draw()
    for axis in (drawn.xaxis, drawn.yaxis):
        assert (axis.label.get_window_extent().min >= 0).all()
