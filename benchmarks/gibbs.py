"""A compiled collapsed Gibbs sampler for vMF clusters on the 2-sphere, as a baseline.

It is Algorithm 3 of Neal (2000), for a known κ and a uniform prior on the means.
"""

import numba
import numpy as np


@numba.njit
def _log_normalizer(kappa):
    kappa = max(kappa, 1e-9)
    return np.log(kappa / (2 * np.pi * -np.expm1(-2 * kappa))) - kappa


@numba.njit
def cluster_counts(x, kappa, alpha, sweeps, seed):
    """Return the number of clusters after each sweep, starting from one."""
    np.random.seed(seed)
    size = len(x)
    labels, counts, sums = np.zeros(size, np.int64), np.zeros(size + 1), np.zeros((size + 1, 3))
    counts[0], sums[0], slots = size, x.sum(0), 1
    found, odds = np.zeros(sweeps), np.zeros(size + 1)
    for sweep in range(sweeps):
        for i in range(size):
            counts[labels[i]] -= 1
            sums[labels[i]] -= x[i]
            free = slots
            for k in range(slots):
                odds[k] = 0.0
                if counts[k] == 0:
                    free = k
                    continue
                before = after = 0.0
                for d in range(3):
                    before += sums[k, d] ** 2
                    after += (sums[k, d] + x[i, d]) ** 2
                gain = _log_normalizer(kappa * before**0.5) - _log_normalizer(kappa * after**0.5)
                odds[k] = counts[k] * np.exp(gain + _log_normalizer(kappa))
            odds[free], width = alpha / (4 * np.pi), max(slots, free + 1)
            cumulative = np.cumsum(odds[:width])
            labels[i] = np.searchsorted(cumulative, np.random.random() * cumulative[-1])
            slots = max(slots, labels[i] + 1)
            counts[labels[i]] += 1
            sums[labels[i]] += x[i]
        found[sweep] = (counts[:slots] > 0).sum()
    return found
