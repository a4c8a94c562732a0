"""One contract for every distribution. Statistical checks allow four standard errors."""

import copy
import math
from dataclasses import dataclass

import pytest
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, kl_divergence
from torch.testing import assert_close

from tests.guards import device_guard
from torchmix import distributions as d
from torchmix import nn
from torchmix._core.linalg import orthonormalize, symmetrize
from torchmix._core.vectors import unit
from torchmix.manifolds import expm


@dataclass
class Case:
    """``raw`` are the shapes of free parameters, and ``arguments`` maps them to valid ones."""

    name: str
    raw: list
    arguments: object
    closed_entropy: bool = True
    closed_kl: bool = True

    def free(self, *batch, **options):
        options.setdefault("dtype", torch.float64)
        return [0.5 * torch.randn((*batch, *shape), **options) for shape in self.raw]

    def build(self, *free, **options):
        return getattr(d, self.name)(*self.arguments(*free), **options)


def watson(basis, log_kappa):
    return orthonormalize(basis), 8 * log_kappa.exp()


CASES = {
    "vmf": Case("VonMisesFisher", [(5,), ()], lambda m, k: (unit(m), 3 * k.exp())),
    "vmf-circle": Case("VonMisesFisher", [(2,), ()], lambda m, k: (unit(m), 3 * k.exp())),
    "tangent": Case(
        "TangentGaussian", [(3,), ()], lambda m, s: (unit(m), 0.5 + s.tanh() / 9), False, False
    ),
    "tangent-wrapped": Case(
        "TangentGaussian", [(2,), ()], lambda m, s: (unit(m), 2 * s.exp()), False, False
    ),
    "tangent-factor": Case(
        "TangentGaussian",
        [(5,), (), (5, 2)],
        lambda m, s, f: (unit(m), 0.35 + s.tanh() / 20, f / 3),
        False,
        False,
    ),
    "watson-axis": Case("GeneralizedWatson", [(3, 1), ()], watson),
    "watson-plane": Case("GeneralizedWatson", [(6, 2), ()], watson),
    "spd": Case("SPDNormal", [(3, 3), ()], lambda m, s: (expm(m), 0.6 + s.tanh() / 9), True, False),
    "spd-tangent": Case(
        "SPDTangentGaussian", [(3, 3), ()], lambda m, s: (expm(m), 0.6 + s.tanh() / 9), False, False
    ),
    "spd-tangent-factor": Case(
        "SPDTangentGaussian",
        [(3, 3), (), (6, 2)],
        lambda m, s, f: (expm(m), 0.5 + s.tanh() / 20, f / 2),
        False,
        False,
    ),
    "symmetric": Case(
        "SymmetricNormal", [(2, 2), (2, 2)], lambda m, b: (symmetrize(m), expm(b / 4))
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(params=[torch.float32, torch.float64], ids=["32", "64"])
def dtype(request):
    return request.param


def assert_mean(values, expected):
    error = (values.mean(0) - expected).abs()
    assert (error <= 4 * values.std(0) / len(values) ** 0.5 + 1e-5).all(), (
        values.mean(0),
        expected,
    )


def reference_draws(p, count):
    """Return points and their log-density, from a law that owes nothing to the library."""
    shape = (count, *p.event_shape)
    noise = torch.randn(shape, dtype=torch.float64)
    if len(p.event_shape) == 1:
        half = shape[-1] / 2
        return unit(noise), math.lgamma(half) - math.log(2 * math.pi**half)
    size = shape[-1]
    spread = 1.5 if isinstance(p, d.SymmetricNormal) else 0.85
    noise = symmetrize(noise)
    log_q = -noise.square().sum((1, 2)) / 2 - size * (size + 1) / 4 * math.log(
        2 * math.pi * spread**2
    )
    if isinstance(p, d.SymmetricNormal):
        return p.loc + spread * noise, log_q
    values = torch.linalg.eigvalsh(spread * noise)
    half_gaps = torch.combinations(torch.arange(size)).T
    half_gaps = (values[:, half_gaps[1]] - values[:, half_gaps[0]]) / 2
    root = torch.linalg.cholesky(p.loc.double())
    x = root @ torch.linalg.matrix_exp(spread * noise) @ root.T
    return x, log_q - (half_gaps.sinh() / half_gaps).log().sum(1)


def test_shapes(case, dtype, device):
    p = case.build(*case.free(2, 3, dtype=dtype, device=device))
    x = p.sample((4,))
    assert (x.shape, x.dtype) == ((4, 2, 3, *p.event_shape), dtype)
    assert p.support.check(x).all()
    assert (p.log_prob(x).shape, p.log_prob(x).dtype) == ((4, 2, 3), dtype)
    assert p.mode.shape == (2, 3, *p.event_shape)
    wide = p.expand((5, 2, 3))
    assert wide.sample().shape == (5, 2, 3, *p.event_shape)
    assert_close(wide.log_prob(x[0]), p.log_prob(x[0]).expand(5, 2, 3))
    assert not torch.equal(*wide.sample()[:2])
    assert_close(Independent(p, 1).log_prob(x), p.log_prob(x).sum(-1))
    mixture = MixtureSameFamily(Categorical(logits=x.new_zeros(2, 3)), p)
    y = mixture.sample((4,))
    parts = torch.stack([p.log_prob(row.unsqueeze(1)) for row in y])
    assert_close(mixture.log_prob(y), parts.logsumexp(-1) - math.log(3), atol=1e-4, rtol=1e-4)
    assert p.sample((0,)).shape[0] == 0


def test_unit_mass_and_samples_follow_the_density(case, dtype):
    p = case.build(*case.free(dtype=dtype))
    x, log_q = reference_draws(p, 60_000)
    ratio = (p.log_prob(x.to(dtype)) - log_q).exp()
    assert_mean(ratio, 1.0)

    def features(x):
        flat = x.double().flatten(1).tanh()
        return torch.cat([flat, flat * flat.roll(1, 1), flat**2], 1)

    drawn = features(p.sample((60_000,)))
    assert_mean(drawn - ratio[:, None] * features(x), 0.0)


def test_entropy_and_kl_match_monte_carlo(case, dtype):
    p, q = (case.build(*case.free(dtype=dtype)) for _ in range(2))
    x = p.sample((20_000,))
    if case.closed_entropy:
        assert_mean(-p.log_prob(x), p.entropy())
    else:
        with pytest.raises(NotImplementedError):
            p.entropy()
    if case.closed_kl:
        assert_mean(p.log_prob(x) - q.log_prob(x), kl_divergence(p, q))
        assert kl_divergence(p, p).abs() < 1e-5


@pytest.mark.parametrize("where", ["sample", "mode", "identity"])
def test_gradcheck(case, where):
    free = case.free()
    if where == "identity":
        free[0] = (
            torch.zeros_like(free[0])
            if free[0].shape == (3, 3)
            else torch.eye(6, dtype=torch.float64)[: len(free[0]), : free[0][0].numel()].reshape(
                free[0].shape
            )
        )
    p = case.build(*free)
    x = p.sample() if where == "sample" else p.mode.clone()
    inputs = [t.clone().requires_grad_() for t in (x, *free)]
    valid = unit if x.ndim == 1 else symmetrize
    assert torch.autograd.gradcheck(lambda x, *free: case.build(*free).log_prob(valid(x)), inputs)


@pytest.mark.long_except("vmf|tangent|spd")
def test_rsample_gradients_match_the_score_function(case):
    count = 40_000
    free = [t.expand(count, *t.shape).clone().requires_grad_() for t in case.free()]
    p = case.build(*free)
    if not p.has_rsample:
        with pytest.raises(NotImplementedError):
            p.rsample()
        return
    x = p.rsample()
    value = (x.flatten(1) @ torch.randn(x[0].numel(), dtype=x.dtype) + 0.5).square().tanh()
    pathwise = torch.autograd.grad(value.sum(), free, retain_graph=True)
    score = torch.autograd.grad(
        (p.log_prob(x.detach()) * (value - value.mean()).detach()).sum(), free
    )
    for a, b in zip(pathwise, score, strict=True):
        assert_mean(a - b, 0.0)


def test_device_guard_and_generator(case, dtype):
    free = [t.requires_grad_() for t in case.free(3, dtype=dtype)]
    state = torch.get_rng_state()
    with device_guard():
        p = case.build(*free)
        draw = p.rsample if p.has_rsample else p.sample
        x, again = (draw((2,), generator=torch.Generator().manual_seed(1)) for _ in range(2))
        loss = p.log_prob(x).sum() + (p.entropy().sum() if case.closed_entropy else 0)
        loss.backward()
    assert torch.equal(x, again)
    assert torch.equal(state, torch.get_rng_state())
    assert all(t.grad.isfinite().all() for t in free)


def test_draws_under_vmap_follow_the_density_and_carry_gradients(case):
    free = [t.requires_grad_() for t in case.free()]
    p, count = case.build(*free), 4000

    def draw(first):
        law = case.build(first, *free[1:], validate_args=False)
        return law.rsample() if law.has_rsample else law.sample()

    x = torch.vmap(draw, randomness="different")(free[0].expand(count, *free[0].shape))
    mapped, plain = p.log_prob(x).detach(), p.log_prob(p.sample((count,))).detach()
    assert_mean(mapped - plain, 0.0)
    assert_mean((mapped - plain.mean()) ** 2 - (plain - plain.mean()) ** 2, 0.0)
    if p.has_rsample:
        assert all(g.isfinite().all() and g.any() for g in torch.autograd.grad(x.sum(), free))


def test_spd_tangent_gradients_hold_at_nearly_repeated_eigenvalues():
    case = CASES["spd-tangent-factor"]
    free = [torch.zeros(3, 3, dtype=torch.float64), *case.free()[1:]]
    turn = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64)).Q
    for gap in (0, 1e-15, 1e-9, 1e-4, 2e-3):
        x = turn * torch.tensor([2, 2 + gap, 0.5], dtype=torch.float64) @ turn.T
        inputs = [t.clone().requires_grad_() for t in (x, *free)]
        assert torch.autograd.gradcheck(
            lambda x, *v: case.build(*v).log_prob(symmetrize(x)), inputs
        )


def test_autocast_changes_nothing(case):
    p = case.build(*case.free(4, dtype=torch.float32))
    x = p.sample((6,))[:, :1]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = p.log_prob(x)
    assert torch.equal(inside, p.log_prob(x))


@pytest.mark.parametrize("name", [name for name in CASES if name != "symmetric"])
@pytest.mark.parametrize("assign", [False, True])
def test_module_state_round_trip(name, assign, dtype):
    case = CASES[name]
    free = case.free(3, dtype=dtype)
    source = getattr(nn, case.name)(*case.arguments(*free))
    target = getattr(nn, case.name)(*case.arguments(*case.free(3, dtype=dtype)))
    target.load_state_dict(source.state_dict(), assign=assign)
    target = copy.deepcopy(target)
    x = source.sample((5,))
    assert_close(target.log_prob(x), case.build(*free).log_prob(x), atol=1e-4, rtol=1e-4)
    assert next(target.parameters()).manifold.name == next(source.parameters()).manifold.name


@pytest.mark.parametrize("name", ["vmf", "tangent-factor", "watson-plane"])
def test_log_prob_compiles_whole(name):
    case = CASES[name]
    arguments = case.arguments(*case.free(3, dtype=torch.float32))
    x = getattr(d, case.name)(*arguments).sample((4,))[:, :1]

    def log_prob(x, *arguments):
        return getattr(d, case.name)(*arguments).log_prob(x)

    torch.compiler.reset()
    compiled = torch.compile(log_prob, fullgraph=True, backend="aot_eager")
    assert_close(compiled(x, *arguments), log_prob(x, *arguments))
