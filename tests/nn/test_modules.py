import pytest
import torch
from torch.testing import assert_close

from tests.guards import device_guard
from torchmix import nn
from torchmix._core.geoopt import geoopt
from torchmix.manifolds import expm

MODULES = {
    "vmf": lambda *b: nn.VonMisesFisher(torch.randn(*b, 5), 30.0),
    "tangent": lambda *b: nn.TangentGaussian(torch.randn(*b, 5), 0.15, 0.2 * torch.randn(*b, 5, 1)),
    "tangent-full": lambda *b: nn.TangentGaussian(
        torch.randn(*b, 3), 0.1, 0.1 * torch.randn(*b, 3, 3)
    ),
    "watson": lambda *b: nn.GeneralizedWatson(torch.randn(*b, 5, 2), 40.0),
    "spd": lambda *b: nn.SPDNormal(expm(torch.randn(*b, 3, 3)), 0.3),
    "spd-tangent": lambda *b: nn.SPDTangentGaussian(
        expm(torch.randn(*b, 3, 3)), 0.2, 0.2 * torch.randn(*b, 6, 1)
    ),
    "isotropic": lambda *b: nn.IsotropicGaussian(3 * torch.randn(*b, 3), 0.7),
    "gaussian": lambda *b: nn.Gaussian(3 * torch.randn(*b, 3), expm(0.3 * torch.randn(*b, 3, 3))),
}
every_module = pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)


@every_module
def test_weighted_fit_recovers_each_member(make):
    truth, module = make(2), make(2)
    x = truth.sample((2000,)).flatten(0, 1)
    weight = torch.eye(2).repeat(2000, 1)
    with device_guard():
        module.fit(x, weight)
    gain = (weight * (module.log_prob(x[:, None]) - truth.log_prob(x[:, None]))).sum(0)
    # Twice the gain of the maximum is chi-squared, with at most 13 degrees of freedom.
    assert ((gain > -0.5) & (gain < 18)).all(), gain


@every_module
def test_integer_weights_are_repeats(make):
    x, counts = make().sample((40,)), torch.randint(0, 4, (40,))
    a, b = make().fit(x, counts), make().fit(x.repeat_interleave(counts, 0))
    assert_close(a.log_prob(x), b.log_prob(x), atol=1e-3, rtol=1e-3)
    assert all(p.isfinite().all() for p in make().fit(x[:1]).parameters())


@every_module
@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, torch.optim.Adam])
def test_mixture_trains(make, optimizer):
    x = nn.Mixture(make(2)).sample((200,))
    model = nn.Mixture(make(2))
    steps = optimizer(model.parameters(), lr=0.02)
    before = model.log_prob(x).mean().item()
    for _ in range(40):
        steps.zero_grad()
        (-model.log_prob(x).mean()).backward()
        steps.step()
    assert model.log_prob(x).mean() > before + 0.5
    p = model.components()
    assert all(rule.check(getattr(p, name)).all() for name, rule in p.arg_constraints.items())
    assert_close(model.responsibilities(x).sum(1), torch.ones(200))
    assert_close(model().log_prob(x), model.log_prob(x), atol=1e-3, rtol=1e-3)


def test_leaving_the_spd_cone_names_the_cure():
    module = nn.SPDNormal(1e-3 * torch.eye(2), 0.3)
    steps = torch.optim.Adam(module.parameters(), lr=0.1)
    (-module.log_prob(1e-4 * torch.eye(2))).backward()
    steps.step()
    with pytest.raises(RuntimeError, match="RiemannianAdam"):
        module()


def test_mixture_samples_follow_the_weights():
    model = nn.Mixture(nn.VonMisesFisher(torch.eye(3), 500.0), torch.tensor([0.2, 0.3, 0.5]).log())
    shares = model.sample((100, 100)).argmax(-1).flatten().bincount() / 10_000
    assert_close(shares, torch.tensor([0.2, 0.3, 0.5]), atol=4 * 0.005, rtol=0)


OUTPUTS = {
    "vmf": lambda k: nn.VonMisesFisherOutput(4, 5, k),
    "tangent": lambda k: nn.TangentGaussianOutput(4, 5, k, rank=1),
    "watson": lambda k: nn.WatsonOutput(4, 5, k, rank=2),
    "spd": lambda k: nn.SPDNormalOutput(4, 3, k),
    "spd-tangent": lambda k: nn.SPDTangentGaussianOutput(4, 3, k),
}


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.long_except("1-.*")
def test_outputs_learn_under_autocast(name, components):
    truth = MODULES[name](4)
    features = torch.eye(4).repeat(40, 1)
    target = truth.sample((40,)).flatten(0, 1)
    network = torch.nn.Sequential(torch.nn.Linear(4, 4), OUTPUTS[name](components))
    steps = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(150):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            loss = -network(features).log_prob(target).mean()
        steps.zero_grad()
        loss.backward()
        steps.step()
    assert loss < -truth.log_prob(target.unflatten(0, (40, 4))).mean() + 0.5
    for size in (0.0, 1e4):
        assert network[1](size * torch.randn(160, 4)).log_prob(target).isfinite().all()


def test_a_mixture_is_minus_infinity_only_where_all_components_are():
    mixture = nn.Mixture(nn.Gaussian(torch.zeros(2, 2), torch.eye(2)))
    x = torch.tensor([[0.0, 0], [100, 0], [1e20, 0]])
    torch.testing.assert_close(mixture.log_prob(x), mixture.log_joint(x).logsumexp(1))
    assert mixture.log_prob(x)[2] == -torch.inf


def test_a_batch_of_mixtures_is_each_of_them():
    loc, logits, x = torch.randn(2, 3, 4, 5), torch.randn(2, 3, 4), torch.randn(7, 2, 3, 5)
    batch = nn.Mixture(nn.VonMisesFisher(loc, 1e5), logits)
    one = nn.Mixture(nn.VonMisesFisher(loc[1, 2], 1e5), logits[1, 2])
    torch.testing.assert_close(batch.log_prob(x)[:, 1, 2], one.log_prob(x[:, 1, 2]))
    assert batch().batch_shape == (2, 3) and batch.sample((0,)).shape == (0, 2, 3, 5)
    shares = batch.responsibilities(batch.sample((4000,))).mean(0)
    assert (shares - batch.weights).abs().max() < 4 * 0.5 / 4000**0.5


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_mixtures_mode_is_its_densest_centre(name):
    law = OUTPUTS[name](3)(10 * torch.randn(2, 5, 4))
    centres = law.component_distribution.mode.unbind(2)
    assert law.mode.shape == (2, 5, *law.event_shape) and law.expand((4, 2, 5)).mode.shape[0] == 4
    assert_close(law.log_prob(law.mode), torch.stack([law.log_prob(c) for c in centres]).amax(0))


def test_the_mode_goes_to_the_higher_peak_and_not_to_the_heavier_component():
    parts = nn.VonMisesFisher(torch.eye(3)[:2], torch.tensor([5.0, 500.0]))
    assert nn.Mixture(parts, torch.tensor([2.0, 0.0]))().mode.tolist() == [0, 1, 0]
