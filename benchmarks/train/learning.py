"""Fitting the network's weights to the examples of many tasks."""

import itertools
import math

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchmix._inference.graph.network import judge
from torchmix._inference.graph.partition import THRESHOLD

from .examples import Examples

WIDTHS = 128, 64
EPOCHS = 20
TASKS_IN_A_STEP = 24
RATE = 6e-3
DECAY = 0.05
# Large real tables are few among the tasks and common among users', so they come several times.
LARGE_TABLE = 1800
LARGE_REPEATS = 3
# Noise on the standardised measures. Those of a whole table get much, or the network would learn to
# recognise each set. Synthetic tasks are many, and need only a share of it.
NOISE = 0.15
TABLE_NOISE = 1.2
SURE_NOISE = 0.6
# Where few pairs are of one class, a mistake costs more. A task counts by this power of that share.
STAKE = 0.1
SURE_STAKE = 0.6
# The other parts of the loss, beside the cross-entropy of pairs.
BORDERS = 0.6
ARI = 1.5
FRAGMENTS = 0.2
TEMPER = 0.85  # On sets that it never saw, the network is too sure by about this factor.


def _losses(logits, batch, task, sure):
    """Return the loss [T] of each ``task`` [S] of the joins. Synthetic tasks are ``sure`` [T]."""

    def total(values):
        return values.new_zeros(len(sure)).index_add(0, task, values * batch.stands)

    logit = logits[:, 0]
    surprise = cross_entropy(logit, batch.same, reduction="none")
    everything = total(batch.pairs)
    together = total(batch.pairs * batch.same) / everything
    stake = (together + 1e-4) ** -torch.where(sure, SURE_STAKE, STAKE)
    loss = stake * total(batch.pairs * surprise) / everything + total(batch.rows * surprise)

    # Where the truth is beyond doubt, a stray row's border matters as much as any other.
    loss = loss + BORDERS * sure * total(surprise) / (total(1 - batch.same) + 10)

    kept = (3 * (logit - math.log(THRESHOLD / (1 - THRESHOLD)))).sigmoid()
    joined = total(kept * batch.pairs) / everything
    right = total(kept * batch.pairs * batch.same) / everything
    wrong = joined + together - 2 * right
    loss = loss + ARI * wrong / (joined + together - 2 * joined * together + 1e-4).clamp_min(
        wrong / 2
    )

    # Only at a border does it matter whether a side is a fragment.
    borders = 1 - kept.detach()
    missed = cross_entropy(logits[:, 1:], batch.fragment, reduction="none").sum(1)
    return loss + FRAGMENTS * total(borders * missed) / (total(borders) + 2)


def learn(real, synthetic, seed=0):
    """Return the layers that fit these lists of each task's examples."""
    real = real + (LARGE_REPEATS - 1) * [task for task in real if task.stands.sum() > LARGE_TABLE]
    tasks = real + synthetic
    generator = torch.Generator().manual_seed(seed)
    everything = torch.cat([examples.measures for examples in tasks])
    centre = everything.mean(0)
    scale = everything.std(0) + 1e-3
    within = torch.stack([examples.measures.std(0, correction=0) for examples in tasks]).mean(0)
    blur = torch.where(within < 0.01 * scale, TABLE_NOISE, NOISE)
    layers = [
        (torch.randn(out, width + 1, generator=generator) / width**0.5).requires_grad_()
        for width, out in itertools.pairwise([len(centre), *WIDTHS, 3])
    ]
    optimiser = torch.optim.AdamW(layers, RATE, weight_decay=DECAY)
    steps = EPOCHS * math.ceil(len(tasks) / TASKS_IN_A_STEP)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, steps, pct_start=0.1)
    for _ in range(EPOCHS):
        for chosen in torch.randperm(len(tasks), generator=generator).split(TASKS_IN_A_STEP):
            parts = [tasks[number] for number in chosen.tolist()]
            batch = Examples.joined(parts)
            task = torch.repeat_interleave(torch.tensor([len(part) for part in parts]))
            sure = chosen >= len(real)
            noise = blur * torch.randn(len(parts), len(centre), generator=generator)
            noise[sure] *= SURE_NOISE
            logits = judge((batch.measures - centre) / scale + noise[task], layers)
            optimiser.zero_grad()
            _losses(logits, batch, task, sure).mean().backward()
            torch.nn.utils.clip_grad_norm_(layers, 1)
            optimiser.step()
            schedule.step()
    layers = [layer.detach() for layer in layers]
    layers[0][:, :-1] /= scale
    layers[0][:, -1] -= layers[0][:, :-1] @ centre
    layers[-1][0] *= TEMPER
    return layers
