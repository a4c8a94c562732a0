"""A head as the law of its rows."""

import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchmix
from tests.guards import device_guard
from torchmix import nn
from torchmix.heads import ClusteringHead


def updated(x, *arguments, **settings):
    head = ClusteringHead(x.shape[1], *arguments, max_clusters=32, **settings).to(x.device)
    head(x)
    head.update()
    return head


@pytest.mark.parametrize(
    "settings", [{}, {"temperature": 1.0}, {"family": "tangent_gaussian"}], ids=str
)
def test_it_is_a_density_and_nearly_the_true_one(settings, device, tmp_path):
    truth = nn.Mixture(nn.VonMisesFisher(torch.eye(3), torch.tensor([60.0, 100, 200])))
    x, new = truth.sample((2, 1500)).to(device)
    head = updated(x, **settings)
    with device_guard():
        law = head.distribution()
        density = law.log_prob(new.requires_grad_())
    assert density.mean() > truth.to(device).log_prob(new).mean() - 0.1
    assert torch.autograd.grad(density.sum(), new)[0].any()
    mass = 4 * math.pi * law.log_prob(torch.randn(100_000, 3).to(device)).exp()
    assert abs(mass.mean() - 1) < 4 * mass.std() / len(mass) ** 0.5
    assert truth.log_prob(law.sample((1500,))).mean() > truth.log_prob(new).mean() - 0.3
    torchmix.save(head, tmp_path / "head")
    for other in (torchmix.load(tmp_path / "head", device), pickle.loads(pickle.dumps(head))):
        assert_close(other.distribution().log_prob(new), density)


def test_rows_with_no_clusters_get_the_uniform_law():
    x = torch.randn(2000, 10)
    uniform = -math.log(2 * math.pi**5 / 24)
    assert_close(ClusteringHead(10).distribution().log_prob(x), torch.full((2000,), uniform))
    assert updated(torch.randn(2000, 10)).distribution().log_prob(x).mean() > uniform - 0.05


def test_a_head_from_an_estimator_has_a_density_at_once():
    x = torch.eye(8)[:3].repeat(100, 1) + 0.1 * torch.randn(300, 8)
    mixture = torchmix.FiniteMixture(3, random_state=0).fit(x)
    law = ClusteringHead.from_estimator(mixture).distribution()
    assert_close(law.log_prob(x), mixture.model_.log_prob(x), atol=1e-3, rtol=0)
    law = ClusteringHead.from_estimator(torchmix.EmbeddingClustering().fit(x)).distribution()
    assert law.log_prob(x).mean() > mixture.score(x) - 0.1
