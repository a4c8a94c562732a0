"""Sampling and scoring speed of the distributions."""

import scipy.stats
import torch

from torchmix import nn
from torchmix.distributions import GeneralizedWatson, VonMisesFisher
from torchmix.manifolds import Grassmann

from ..common import PeakMemory, benchmark, host, show


@benchmark
def distributions(setting):
    """vMF sampling against SciPy, and scoring against the matrix product that it needs."""
    loc = setting.clusters(1, 768, 1)[0][0]
    peer = scipy.stats.vonmises_fisher(host(loc.double() / loc.double().norm()), 500.0)
    for count in (1000, 10_000):
        times = setting.race(
            lambda n=count: VonMisesFisher(loc, 500.0).sample((n,)),
            lambda n=count: peer.rvs(n),
            repeats=3,
        )
        show(f"{count:,} vMF draws at D = 768", ">= 20 times SciPy", speedup=times[1] / times[0])

    x = setting.clusters(50_000, 384, 10)[0]
    kappa = torch.full((256,), 300.0, device=setting.device)
    for name, rank in (("vMF", 1), ("Watson, rank 1", 1), ("Watson, rank 4", 4)):
        basis = Grassmann().projx(torch.randn(256, 384, rank, device=setting.device))
        law = (
            VonMisesFisher(basis[..., 0], kappa)
            if name == "vMF"
            else GeneralizedWatson(basis, kappa)
        )
        columns = basis.permute(1, 0, 2).reshape(384, -1)
        ours, product = setting.race(lambda: law.log_prob(x[:, None]), lambda c=columns: x @ c)
        show(f"scoring 50,000 × 256, {name}", "<= 2 products", ratio=ours / product)
    loc = setting.clusters(256, 384, 256)[0]
    mixture = nn.Mixture(nn.VonMisesFisher(loc, kappa)).requires_grad_(False)
    ours, product = setting.race(lambda: mixture.log_prob(x), lambda: x @ loc.T)
    show("the same through nn.Mixture, vMF", ratio=ours / product)


@benchmark
def pixel_laws(setting):
    """A forward and a backward pass with a law for each pixel of an image."""
    loc = setting.clusters(640 * 480, 3, 10)[0]
    kappa = (50 * torch.rand_like(loc[:, 0]) + 0.1).requires_grad_()
    uses = {
        "vMF log_prob": lambda: VonMisesFisher(loc, kappa).log_prob(loc.roll(1, 0)),
        "vMF rsample": lambda: VonMisesFisher(loc, kappa).rsample(),
        "Watson log_prob": lambda: GeneralizedWatson(loc[..., None], kappa).log_prob(
            loc.roll(1, 0)
        ),
    }
    times = {}
    for name, use in uses.items():
        with PeakMemory(setting.device) as memory:
            (times[name],) = setting.race(lambda: use().sum().backward(), repeats=3)
        show(
            name,
            seconds=times[name],
            ratio=times[name] / times["vMF log_prob"],
            MB=memory.megabytes,
        )
