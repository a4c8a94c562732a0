"""Output layers on real targets, the torus's density, and recentring."""

import torch
from torch.distributions import LowRankMultivariateNormal

from torchmix import FiniteMixture, nn
from torchmix.distributions import WrappedNormal
from torchmix.manifolds import SPD, Torus, expm, logm, recenter

from ..common import benchmark, means, show, untimed


def errors(layer, x, targets, train, test):
    """Return the mean squared distance on test rows after 300 steps, and after 2,000."""
    plain = isinstance(layer, torch.nn.Linear)
    network = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.GELU(), layer)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    logs = logm(targets).flatten(1)
    found = {}
    for step in range(1, 2001):
        rows = train[torch.randint(len(train), (64,))]
        output = network(x[rows])
        loss = (output - logs[rows]).square().sum(1) if plain else -output.log_prob(targets[rows])
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()
        if step in (300, 2000):
            with torch.no_grad():
                output = network(x[test])
                guess = expm(output.view(-1, 8, 8)) if plain else output.mode
                found[f"after_{step}"] = float(SPD().dist2(guess, targets[test]).mean())
    return found


@untimed
def next_covariance(setting):
    """The next EMG covariance from the last one's logarithm, by each SPD layer and a plain loss."""
    matrices = torch.from_numpy(setting.load("emg_cov")["x"]).float()
    x = logm(matrices[:-1]).flatten(1)
    targets = matrices[1:]
    layers = {
        "squared error of logarithms": lambda: torch.nn.Linear(128, 64),
        "SPDNormalOutput": lambda: nn.SPDNormalOutput(128, 8),
        "SPDTangentGaussianOutput": lambda: nn.SPDTangentGaussianOutput(128, 8),
    }
    for name, make in layers.items():
        runs = []
        for seed in range(3):
            torch.manual_seed(seed)
            train, test = torch.randperm(len(x)).split(4800)
            runs.append(errors(make(), x, targets, train, test))
        show(name, **means(runs))


@benchmark
def torus_density(setting):
    """log_prob of 256 laws of seven angles, of scale 1 and rank 2, over a flat Gaussian's."""
    loc = torch.randn(256, 7, device=setting.device)
    factor = torch.randn(256, 7, 2, device=setting.device)
    wrapped = WrappedNormal(Torus(), loc, 1.0, factor)
    flat = LowRankMultivariateNormal(loc, factor, torch.ones_like(loc))
    x = wrapped.sample()
    ours, theirs = setting.race(lambda: wrapped.log_prob(x), lambda: flat.log_prob(x), repeats=200)
    show("torus / flat", "<= 15", ratio=ours / theirs, ms=1000 * ours)


@untimed
def recentring(setting):
    """The classifier recipe on each EMG recording, trained on the others."""
    data = setting.load("emg_cov")
    x, y, recording = (torch.from_numpy(data[key]) for key in ("x", "y", "session"))

    def accuracy(x, held_out):
        models = [FiniteMixture(1, "spd_tangent").fit(x[~held_out & (y == k)]) for k in y.unique()]
        scores = torch.stack([model.score_samples(x[held_out]) for model in models], 1)
        prior = y[~held_out].unique(return_counts=True)[1].log()
        return float((y.unique()[(scores + prior).argmax(1)] == y[held_out]).double().mean())

    moved = recenter(x, recording)
    rows = [
        {"as_given": accuracy(x, recording == k), "recentred": accuracy(moved, recording == k)}
        for k in recording.unique()
    ]
    show("mean accuracy", **means(rows), worst=min(row["recentred"] for row in rows))
