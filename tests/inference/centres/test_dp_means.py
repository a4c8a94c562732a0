"""The batched algorithms against plain sequential versions of the paper's."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize
from sklearn.metrics import adjusted_rand_score

import torchmix
from torchmix import DDPVMFMeans, DPVMFMeans
from torchmix._inference.centres.transition import revival_slope, solve_angles


def angles(w, beta, steps, r, gap):
    strength, repeats = np.array([w, beta, r]), np.array([1, steps, 1])
    weakest = strength.argmin()

    def all_three(angle):
        result = np.arcsin(strength[weakest] / strength * math.sin(angle))
        result[weakest] = angle
        return result

    return all_three(brentq(lambda a: repeats @ all_three(a) - gap, 0, gap + 1e-12, xtol=1e-15))


def gain(w, beta, steps, r, theta, phi, eta):
    return w * (np.cos(theta) - 1) + beta * steps * (np.cos(phi) - 1) + r * np.cos(eta)


class Sequential:
    """Algorithms 1, 2, 4 and 5: one row at a time. The first frame is DP-vMF-means."""

    def __init__(self, radius, beta=1e5, memory=300):
        self.lam = math.cos(math.radians(radius)) - 1
        self.beta, self.memory, self.old, self.next_id = beta, memory, [], 0

    def move(self, cluster, total):
        r = np.linalg.norm(total)
        m, w, steps, u = cluster["mean"], cluster["weight"], cluster["unseen"], total / r
        gap = 2 * math.atan2(np.linalg.norm(m - u), np.linalg.norm(m + u))
        solved = angles(w, self.beta, steps, r, gap)
        mean = (
            u
            if gap < 1e-12
            else (math.sin(gap - solved[2]) * u + math.sin(solved[2]) * m) / math.sin(gap)
        )
        value = gain(w, self.beta, steps, r, *solved)
        return mean, value + w + self.beta * steps, value + self.lam / self.memory * steps

    def frame(self, x):
        for cluster in self.old:
            cluster["unseen"] += 1
        old = self.old = [c for c in self.old if c["unseen"] <= self.memory]
        means, z = [c["mean"] for c in old], np.full(len(x), -1)
        while len(x):
            before = z.copy()
            for i, row in enumerate(x):
                z[i] = -1
                scores = [
                    row @ mean
                    if (z == k).any()
                    else self.move(old[k], row)[2]
                    if k < len(old)
                    else -np.inf
                    for k, mean in enumerate(means)
                ]
                k = int(np.argmax([*scores, self.lam + 1]))
                if k == len(means):
                    means.append(row)
                elif not (z == k).any():
                    means[k] = self.move(old[k], row)[0]
                z[i] = k
            for k in set(z):
                total = x[z == k].sum(0)
                means[k] = (
                    self.move(old[k], total)[0] if k < len(old) else total / np.linalg.norm(total)
                )
            same_old = np.array_equal(np.minimum(z, len(old)), np.minimum(before, len(old)))
            if before[0] >= 0 and same_old and adjusted_rand_score(before, z) == 1:
                break
        ids, known = {}, len(old)
        for k in sorted(set(z)):
            total = x[z == k].sum(0)
            if k < known:
                old[k].update(weight=self.move(old[k], total)[1], mean=means[k], unseen=0)
                ids[k] = old[k]["id"]
            else:
                ids[k], self.next_id = self.next_id, self.next_id + 1
                old.append(
                    {"id": ids[k], "mean": means[k], "weight": np.linalg.norm(total), "unseen": 0}
                )
        return np.array([ids[k] for k in z], dtype=int)


def rows(rng, centres, size, noise):
    x = centres[rng.integers(len(centres), size=size)] + noise * rng.normal(
        size=(size, centres.shape[1])
    )
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(12))
def test_dp_means_gives_the_sequential_labels(seed):
    rng = np.random.default_rng(seed)
    radius = rng.choice([12, 25, 50, 95])
    x = rows(
        rng, rng.normal(size=(5, rng.integers(2, 6))), rng.choice([40, 700]), rng.choice([0.1, 0.4])
    )
    model = DPVMFMeans(radius).fit(x)
    assert adjusted_rand_score(Sequential(radius).frame(x), model.labels_) == 1
    assert (np.diff(model.trace_["objective"]) > -1e-9).all()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long_except("[02-4]")
def test_streams_give_the_sequential_ids(seed):
    rng = np.random.default_rng(seed)
    settings = rng.choice([25, 50, 95]), rng.choice([0.7, 30, 1e5]), rng.choice([2, 4, 300])
    model, reference, centres = (
        DDPVMFMeans(*settings),
        Sequential(*settings),
        rng.normal(size=(5, 3)),
    )
    for _ in range(8):
        centres += 0.1 * rng.normal(size=centres.shape)
        x = rows(
            rng,
            centres[rng.permutation(5)[: rng.integers(1, 5)]],
            rng.choice([0, 1, 3, 40, 400]),
            0.2,
        )
        np.testing.assert_array_equal(model.partial_fit(x).labels_, reference.frame(x))
        assert (np.diff(model.trace_["objective"]) > -1e-9).all()


strengths = st.floats(-2, 6).map(lambda exponent: 10**exponent)


@given(strengths, strengths, st.integers(1, 50), strengths | st.just(0.0), st.floats(0, math.pi))
def test_angles_solve_the_equations_and_maximise_the_gain(w, beta, steps, r, gap):
    w_, steps_, r_, gap_ = torch.tensor([w, steps, r, gap], dtype=torch.float64)
    theta, phi, eta = solve_angles(w_, beta, steps_, r_, gap_).tolist()
    assert theta + steps * phi + eta == pytest.approx(gap, abs=1e-9)
    assert w * math.sin(theta) == pytest.approx(beta * math.sin(phi), rel=1e-7, abs=1e-8)
    assert w * math.sin(theta) == pytest.approx(r * math.sin(eta), rel=1e-7, abs=1e-8)
    searched = minimize(
        lambda a: -gain(w, beta, steps, r, *a, gap - a[0] - steps * a[1]),
        [gap / 3, gap / 3 / steps],
    )
    assert gain(w, beta, steps, r, theta, phi, eta) >= -searched.fun - 1e-6 * max(1, r)
    if r:
        one = gain(w, beta, steps, 1, *solve_angles(w_, beta, steps_, r_ / r_, gap_).tolist())
        assert one <= 1 - (1 - math.cos(gap)) * revival_slope(w_, beta, steps_) + 1e-9


def test_clusters_revive_then_are_forgotten_and_a_saved_stream_resumes(tmp_path):
    rng, axes = np.random.default_rng(0), np.eye(3)
    stream = DDPVMFMeans(30, memory=4).partial_fit([])
    frames = [
        rows(rng, axes[list(seen)], 50, 0.03) if seen else []
        for seen in [(0,), (1,), (), (0,), *[(1,)] * 4, (0,)]
    ]
    seen = []
    for frame in frames:
        torchmix.save(stream, tmp_path / "stream")
        resumed = torchmix.load(tmp_path / "stream").partial_fit(frame)
        seen.append(set(stream.partial_fit(frame).labels_))
        np.testing.assert_array_equal(resumed.cluster_centers_, stream.cluster_centers_)
    assert seen == [{0}, {1}, set(), {0}, {1}, {1}, {1}, {1}, {2}]
