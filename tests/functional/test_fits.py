"""What the three batched fits share, and k-means."""

import pickle

import pytest
import torch

from tests.estimators import same_clusters, topics
from tests.functional.problems import ragged
from tests.guards import LaunchCounter, device_guard
from torchmix import functional
from torchmix._core.vectors import unit

FITS = {
    "kmeans": lambda x, **options: functional.spherical_kmeans(x, 3, **options),
    "em": lambda x, **options: functional.fit_mixture(x, 3, **options),
    "dp": lambda x, **options: functional.dp_mixture(x, n_samples=3, **options),
}
every_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


@every_fit
def test_any_leading_axes_and_any_padding(fit, device):
    x, mask, y = (v.to(device) for v in ragged("vmf", (60, 45, 52, 30), (3,) * 4))
    before, state = x.clone(), torch.get_rng_state()
    with device_guard():
        result = fit(x.unflatten(0, (2, 2)), mask=mask.unflatten(0, (2, 2)))
    labels = result.labels.flatten(0, 1)
    assert torch.equal(labels < 0, ~mask) and all(map(same_clusters, labels, y))
    assert same_clusters(fit(x[0]).labels, y[0])
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(x.isnan(), before.isnan())
    assert torch.equal(pickle.loads(pickle.dumps(result)).labels, result.labels)


@every_fit
def test_labels_count_from_the_largest_at_any_scale_and_dtype(fit):
    x, y = topics([30, 20, 10], 32, 0.9)
    for rows in (x * 10.0 ** torch.randint(-25, 25, (60, 1)), x.bfloat16(), x.double()):
        assert torch.equal(fit(rows[None]).labels[0], y)


@every_fit
def test_a_generator_gives_one_result(fit):
    x = torch.randn(3, 40, 3)
    first, second = (fit(x, generator=torch.Generator().manual_seed(1)).labels for _ in range(2))
    assert torch.equal(first, second)


@every_fit
def test_a_bad_problem_is_named(fit):
    x, mask = torch.randn(2, 3, 20, 4), torch.ones(2, 3, 20, dtype=torch.bool)
    x[1, 2, 7, 0] = torch.inf
    with pytest.raises(ValueError, match=r"problem \(1, 2\) has NaN or inf in rows \[7\]"):
        fit(x)
    mask[1, 2] = False
    with pytest.raises(ValueError, match="problem 2 has 0"):
        fit(x[1], mask=mask[1])
    x[0, 1, 5] = 0
    with pytest.warns(UserWarning, match="problem 1 has all-zero rows"):
        assert (fit(x[0]).labels < 0).nonzero().tolist() == [[1, 5]]
    with pytest.raises(ValueError, match=r"mask of shape \[3, 20\], got \[3, 19\]"):
        fit(x[0], mask=mask[0, :, 1:])
    with pytest.raises(ValueError, match=r"\[\.\.\., N, D\]"):
        fit(x[0, 0, 0])
    with pytest.raises(TypeError, match="tensor"):
        fit(x.numpy())


@every_fit
def test_copies_and_tiny_problems_stay_finite(fit):
    x = torch.randn(2, 1, 5).repeat(1, 4, 1)
    x[1] = torch.randn(4, 5)
    result = fit(x)
    assert result.labels[0].tolist() == [0] * 4
    assert all(v.isfinite().all() for v in result if isinstance(v, torch.Tensor))


@every_fit
@pytest.mark.filterwarnings("error")  # vmap warns where it falls back on a loop.
def test_launches_do_not_grow_with_the_batch(fit):
    x, counts = topics([10] * 3, 32, 0.9)[0], []
    for size in (2, 40):
        with LaunchCounter() as counter:
            fit(x.expand(size, -1, -1), generator=torch.Generator().manual_seed(0))
        counts.append(counter.count)
    assert counts[1] < 1.1 * counts[0]


@pytest.mark.parametrize("name", ["kmeans", "em"])
def test_a_problem_has_the_result_that_it_has_alone(name):
    x, mask = torch.randn(3, 50, 6).double(), torch.rand(3, 50) < 0.8
    together, alone = FITS[name](x, mask=mask), FITS[name](x[1, mask[1]])
    assert torch.equal(together.labels[1, mask[1]], alone.labels)


def test_kmeans_is_the_plain_loop_from_the_same_start():
    x, init = unit(torch.randn(4, 80, 5).double()), torch.randn(6, 5).double()
    found = functional.spherical_kmeans(x, 6, init=init, n_iter=3)
    for rows, labels, centres in zip(x, *found, strict=True):
        expected = unit(init)
        for _ in range(3):
            nearest = (rows @ expected.T).argmax(1)
            expected = unit(torch.stack([rows[nearest == k].sum(0) for k in range(6)]))
        torch.testing.assert_close(centres, expected)
        assert torch.equal(labels, (rows @ expected.T).argmax(1))


def test_seeding_misses_no_cluster_of_many():
    x, y = map(torch.stack, zip(*(topics([8] * 20, 128, 0.8) for _ in range(10)), strict=True))
    assert all(map(same_clusters, functional.spherical_kmeans(x, 20).labels, y))
