"""Small problems whose posteriors can be enumerated."""

import math
from collections import Counter

import numpy as np
import torch
from scipy.special import gammaln

from torchmix._core.vectors import unit
from torchmix.data import Rows
from torchmix.families import (
    GaussianFamily,
    SPDFamily,
    SPDTangentFamily,
    TangentGaussianFamily,
    VMFFamily,
    WatsonFamily,
)
from torchmix.families._elliptical.full import FullTangentModel
from torchmix.families._elliptical.sphere import TangentGaussianModel
from torchmix.manifolds import expm


def canonical(labels):
    names = {}
    return tuple(names.setdefault(label, len(names)) for label in labels)


def partitions(size):
    found = [(0,)]
    for _ in range(size - 1):
        found = [(*labels, k) for labels in found for k in range(max(labels) + 2)]
    return found


def enumerate_posterior(weight, alpha, log_marginal):
    scores = {}
    for labels in partitions(len(weight)):
        blocks = [np.flatnonzero(np.array(labels) == k) for k in set(labels)]
        scores[labels] = sum(
            math.log(alpha) + gammaln(weight[b].sum()) + log_marginal(b) for b in blocks
        )
    total = np.logaddexp.reduce(list(scores.values()))
    return {labels: math.exp(score - total) for labels, score in scores.items()}


def total_variation(samples, exact):
    counts = Counter(canonical(labels) for labels in samples)
    return sum(abs(counts[labels] / len(samples) - p) for labels, p in exact.items()) / 2


FIVE = unit(
    torch.tensor([[1, 0, 0.1], [1, 0.4, 0], [0.3, 1, 0], [0, 1, 0.6], [0.4, 0.3, 1]]).double()
)
KAPPA, PULL = 5.0, np.array([0.0, 2.0, 0.0])


def five_point_posterior(weight, temperature):
    def log_c(kappa):
        return math.log(kappa / (4 * math.pi * math.sinh(kappa)))

    def log_marginal(block):
        share = weight[block] / temperature
        joint = np.linalg.norm(PULL + KAPPA * share @ FIVE.numpy()[block])
        return share.sum() * log_c(KAPPA) + log_c(2.0) - log_c(joint)

    return enumerate_posterior(weight, 1.3, log_marginal)


def spread_on_sphere(dim, size):
    return unit(torch.eye(dim)[0] + 0.3 * torch.randn(size, dim)).double()


CASES = {
    "vmf": (VMFFamily(), lambda size: spread_on_sphere(3, size)),
    "tangent": (TangentGaussianFamily(), lambda size: spread_on_sphere(3, size)),
    "watson": (WatsonFamily(), lambda size: spread_on_sphere(3, size)),
    "watson-plane": (WatsonFamily(2), lambda size: unit(torch.randn(size, 4).double())),
    "spd": (SPDFamily(), lambda size: expm(0.6 * torch.randn(size, 2, 2).double())),
    "spd-tangent": (SPDTangentFamily(), lambda size: expm(0.6 * torch.randn(size, 2, 2).double())),
    **{
        prior: (GaussianFamily(prior), lambda size: torch.randn(size, 2).double())
        for prior in ("half_t", "conjugate", "conditional")
    },
}


def bind(name, size):
    family, make = CASES[name]
    x = make(size)
    return x, family.bind(Rows.of(x))


def posterior_by_averaging(x, model):
    """Marginal likelihoods are plain averages over the prior, with hyperparameters held."""
    generator = torch.Generator().manual_seed(0)
    tangent, thin = isinstance(model, TangentGaussianModel), isinstance(model, FullTangentModel)
    # Where clusters are thin, few draws from the prior come near several rows.
    draws = (model.sample_prior(10_000, generator) for _ in range(80 if thin else 6))

    def log_likelihood(params):
        if tangent:  # The sampler leaves out the wrapped terms.
            return model.scores(x, params)
        return model.module(params).log_prob(x[:, None]).detach()

    return averaged_posterior(torch.cat([log_likelihood(params) for params in draws], 1))


def averaged_posterior(values):
    """Return the posterior, from each row's log-likelihood under many draws from the prior."""
    return enumerate_posterior(
        np.ones(len(values)),
        1.0,
        lambda block: float(values[block].sum(0).logsumexp(0)) - math.log(values.shape[1]),
    )
