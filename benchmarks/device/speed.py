"""The runs that GPU speed is judged by, with each kernel, and k-means from other libraries."""

from importlib.util import find_spec
from unittest import mock

import torch

from torchmix import functional
from torchmix._core import labelling
from torchmix._inference.dp.step import Step

from ..suites.sampler import no_skipping, stepper
from .results import Clusters, Law, Values

PERIODS = 4
STEPS = PERIODS * Step.period
DRAWS = 10


def with_kernel(kernel, run, seed, x):
    """Have "auto" mean this kernel. The CPU, which gives the reference, always takes torch's."""
    with mock.patch.object(labelling, "GPU_KERNEL", kernel):
        return run(seed, x)


def draws(count, seed, x):
    means = 8 * x[:count]
    generator = torch.Generator(x.device).manual_seed(seed)
    for _ in range(DRAWS):
        labels = functional.draw_labels(x, means, x.new_zeros(count), generator)
    scores = (x[:100_000] * means[labels[:100_000]]).sum(1)
    return {"scores": Law(scores, len(scores))}


def steps(count, seed, x):
    period = stepper(x, torch.arange(len(x), device=x.device) % count, count)
    with no_skipping():
        for _ in range(PERIODS):
            labels = period()
    return {"labels": Clusters(labels)}


def _fastkmeans(count, x):
    from fastkmeans import FastKMeans

    peer = FastKMeans(x.shape[1], count, device=x.device)
    return torch.from_numpy(peer.fit_predict(x.cpu().numpy())).to(x.device)


def _flash_kmeans(count, x):
    from flash_kmeans import batch_kmeans_Cosine

    return batch_kmeans_Cosine(x[None], count, max_iters=25, tol=1e-4)[0][0]


def installed_peers():
    """Return k-means functions of (count, x) by name."""
    peers = {"fastkmeans": _fastkmeans, "flash_kmeans": _flash_kmeans}
    return {name: fit for name, fit in peers.items() if find_spec(name)}


def peer_kmeans(fit, count, seed, x):
    """A peer is only timed, so nothing runs on the CPU. Its random starts miss some clusters."""
    return {"rows": Values(len(x if x.is_cpu else fit(count, x)))}
