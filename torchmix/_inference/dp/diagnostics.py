"""Whether chains agree, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws are [chains, steps]. They are few and already on the host, so this is NumPy.
"""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

FEWEST_DRAWS = 4
#: Chains that mix well stay under this R-hat even in a hundred steps.
AGREED = 1.1


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _plain_rhat(draws: np.ndarray) -> float:
    if not np.ptp(draws, axis=1).any():
        return math.inf if np.ptp(draws) else 1.0
    within = draws.var(1, ddof=1).mean()
    steps = draws.shape[1]
    return math.sqrt(1 - 1 / steps + draws.mean(1).var(ddof=1) / within)


def rhat(draws: np.ndarray) -> float:
    """Return the rank-normalised split R-hat: 1 for a constant, and NaN with too few draws."""
    if draws.shape[1] < FEWEST_DRAWS:
        return math.nan
    halves = _halves(draws)
    return max(_plain_rhat(_normal_scores(v)) for v in (halves, abs(halves - np.median(halves))))


def effective_size(draws: np.ndarray) -> float:
    """Return the bulk effective sample size: all draws for a constant, and NaN with too few."""
    if draws.shape[1] < FEWEST_DRAWS:
        return math.nan
    z = _normal_scores(_halves(draws))
    if not np.ptp(z):
        return float(z.size)
    steps = z.shape[1]
    padded = next_fast_len(2 * z.shape[1])
    power = abs(rfft(z - z.mean(1, keepdims=True), padded)) ** 2
    covariance = irfft(power, padded)[:, :steps].mean(0) / steps
    within = covariance[0] * steps / (steps - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + z.mean(1).var(ddof=1))
    correlation[0] = 1
    # Geyer's (1992) rule: add pairs of lags while their sums are positive, and never let them rise.
    count = max((steps - 1) // 2, 1)
    pairs = correlation[: 2 * count].reshape(count, 2).sum(1)
    last = min([*np.flatnonzero(pairs <= 0), count - 1])
    rest = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return z.size / max(float(time), 1 / math.log10(z.size))
