"""Directions that float32 can't score are read in float64, with no cast by the user."""

import pytest
import torch
from sklearn.metrics import adjusted_rand_score as ari

import torchmix
from tests.estimators import fit_silently, make, topics
from torchmix._core.vectors import unit

MODELS = {
    "embedding": torchmix.EmbeddingClustering(),
    "dp": torchmix.DPMixture(n_samples=10),
    "finite": torchmix.FiniteMixture(8),
    "kmeans": torchmix.SphericalKMeans(8),
}


def town(size=320):
    """Return places at eight sites, 3 km from a town's centre and 60 m wide, and their sites."""
    y = torch.arange(size) % 8
    centre = unit(torch.randn(3)).double()
    east = unit(torch.linalg.cross(centre, torch.randn(3).double()))
    turn = y[:, None] * torch.pi / 4
    sites = centre + 5e-4 * (east * turn.cos() + torch.linalg.cross(centre, east) * turn.sin())
    return unit(sites + 1e-5 * torch.randn(size, 3)), y


@pytest.mark.parametrize("fitted", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODELS)
def test_places_in_one_town(name, fitted, tmp_path):
    x, y = town()
    model = fit_silently(MODELS[name].set_params(random_state=0), x.to(fitted))
    torchmix.save(model, tmp_path / "model")
    model = torchmix.load(tmp_path / "model")
    assert ari(y, model.labels_) > 0.95
    for count in (9, len(x)):
        assert torch.equal(model.predict(x[:count].float()), model.labels_[:count])


def test_one_town_among_places_all_over_the_world():
    x = torch.cat([town(160)[0].float(), topics([250] * 4, 3, 0.999)[0]])
    found, wide = (make("embedding").fit(rows) for rows in (x, x.double()))
    assert torch.equal(found.score_samples(x), wide.score_samples(x.double()))


def test_batched_fits_promote_too():
    x, y = town()
    x = torch.stack([unit(torch.randn(320, 3)), x.float()])
    for fit in (torchmix.functional.spherical_kmeans, torchmix.functional.fit_mixture):
        assert ari(y, fit(x, 8).labels[1]) > 0.95


def test_near_copies_are_no_reason_to_promote():
    x = topics([10] * 3, 64, 0.8)[0].repeat(8, 1)
    model = fit_silently(make("embedding"), x + 1e-5 * torch.randn_like(x))
    assert model.n_clusters_ == 3 and model.cluster_centers_.dtype == torch.float32
