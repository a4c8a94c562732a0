"""The manual's family as release 0.1 gave it. Users copied it, so never change it."""

import math

import torch

import torchmix
from torchmix.data import Batch, Vectors
from torchmix.families import ClusterModel, Family, Posterior

PRIOR = 100.0  # The variance of a mean.


def log_normal(x, mean, variance):
    return -((x - mean) ** 2 / variance + torch.log(2 * math.pi * variance + 0 * x)).sum(-1) / 2


class MeanPosterior(Posterior):
    def __init__(self, model, stats):
        self.model, self.stats = model, stats
        self.variance = 1 / (stats.weight[:, None] + 1 / PRIOR)
        self.mean = stats.sum * self.variance

    def sample(self, generator):
        noise = torch.empty_like(self.mean).normal_(generator=generator)
        return Batch(loc=self.mean + self.variance.sqrt() * noise)

    def log_ratio(self, params):
        return log_normal(params.loc, 0, PRIOR) - log_normal(params.loc, self.mean, self.variance)

    def log_evidence(self):
        best = Batch(loc=self.mean)
        return self.model.log_likelihood(self.stats, best) + self.log_ratio(best)


class UnitModel(ClusterModel):
    sufficient = True

    def __init__(self, origin):
        self.origin = origin

    @property
    def n_parameters(self):
        return len(self.origin)

    def start(self, x):
        return Batch(loc=x.double())

    def scores(self, x, params):
        return log_normal(x[:, None], params.loc, 1.0)

    def paired(self, x, params, labels):
        return log_normal(x, params.loc[labels], 1.0)

    def statistics(self, x, labels, weight, params):
        member = weight * (labels == torch.arange(len(params), device=x.device)[:, None])
        at_origin = member @ log_normal(x.double(), 0, 1.0)
        return Batch(weight=member.sum(1), sum=member @ x.double(), at_origin=at_origin)

    def log_likelihood(self, stats, params):
        pull = stats.sum - stats.weight[:, None] * params.loc / 2
        return stats.at_origin + (pull * params.loc).sum(1)

    def estimate(self, stats, at, prior=1.0):
        return Batch(loc=self.posterior(stats, at).mean)

    def posterior(self, stats, at):
        return MeanPosterior(self, stats)

    def sample_prior(self, count, generator):
        return Batch(loc=self.origin.repeat(count, 1).normal_(0, PRIOR**0.5, generator=generator))

    def update_prior(self, stats, params, generator):
        return self

    def module(self, params):
        return torchmix.nn.Gaussian(params.loc, (self.origin + 1).diag())


class UnitFamily(Family):
    def space(self):
        return Vectors()

    def bind(self, rows):
        return UnitModel(rows.zeros(*rows.shape))
