import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchmix
from tests.estimators import clusters, make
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
