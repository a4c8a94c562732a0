"""The jobs: fits, batched functions, heads and output layers."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import torch
from torch.utils.data import DataLoader

import torchmix
from torchmix import functional, nn
from torchmix._core.geoopt import geoopt
from torchmix.heads import Adapter, ClusteringHead, DPHead
from torchmix.manifolds import Rotations, Torus

from . import speed
from .results import Clusters, Law, Quality, Values
from .tables import FAMILIES, WIDE, digits, three_clusters, topics

README = Path(__file__).parents[2] / "README.md"
COMPILABLE = "vmf", "gaussian"
HEADS = "vmf", "tangent", "watson", "spd", "gaussian"
SENTENCES = "banking77_minilm", "googlenews_minilm"
OUTPUTS = {
    "vmf": partial(nn.VonMisesFisherOutput, dim=3),
    "tangent": partial(nn.TangentGaussianOutput, dim=3, rank=1),
    "watson": partial(nn.WatsonOutput, dim=3),
    "spd": partial(nn.SPDNormalOutput, size=3),
    "spd-tangent": partial(nn.SPDTangentGaussianOutput, size=3),
    "rotation": partial(nn.WrappedNormalOutput, manifold=Rotations()),
    "torus": partial(nn.WrappedNormalOutput, manifold=Torus(), dim=2),
    "poincare": partial(nn.WrappedNormalOutput, manifold=geoopt.PoincareBall(), dim=3),
}


@dataclass(frozen=True)
class Job:
    """``run(seed, *inputs)`` returns results by name, and ``make()`` its inputs, on the CPU.

    Its bare product multiplies the first input's rows by so many ``clusters``, as often as the job
    ``repeats`` its work. A ``large`` job has the machine to itself. One that ``compiles`` is run
    once, so its time includes the compiler's. The device guard is left off if it isn't
    ``guarded``, since others' code makes tensors there.
    """

    run: Callable[..., dict]
    make: Callable[[], tuple]
    clusters: int = 3
    repeats: int = 1
    large: bool = False
    compiles: bool = False
    guarded: bool = True


def generator_for(x, seed):
    return torch.Generator(x.device).manual_seed(seed)


def readme(seed, x, classes):
    code = "".join(re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.S | re.M))
    names = {"print": lambda *_: None}
    with x.device, mock.patch("sklearn.datasets.load_digits", lambda **_: (x, classes)):
        exec(code, names)
    finite = names["tokens"].grad.isfinite().all() & names["loss"].isfinite()
    return {"labels": Quality(names["model"].labels_, classes), "finite": Values(finite)}


def real_rows(seed, x, classes):
    model = torchmix.EmbeddingClustering(random_state=seed).fit(x)
    alike = (model.predict(x) == model.labels_).all()
    return {"labels": Quality(model.labels_, classes), "predict": Values(alike)}


def fitted(model, seed, x):
    return {"labels": Clusters(model.set_params(random_state=seed).fit_predict(x))}


def sampled(model, seed, x):
    """So small an α opens no passing cluster, and then the likelihood mixes in a few steps."""
    trace = model.set_params(alpha=1e-12, random_state=seed).fit(x).trace_
    chains = trace["log_likelihood"][trace["sampling"]].reshape(model.n_chains_, -1)
    draws = chains[:, model.n_samples // 3 :]  # The prior's own parameters take a while to settle.
    independent = min(model.ess_["log_likelihood"], draws.size / 4)
    return {"labels": Clusters(model.labels_), "likelihood": Law(draws, independent)}


def posterior_of_k(steps, seed, x):
    """On a handful of rows K keeps moving, so its law tests the sweep, splits and merges."""
    model = torchmix.DPMixture(n_chains=16, n_samples=steps, random_state=seed).fit(x)
    draws = model.trace_["n_clusters"][model.trace_["sampling"]]
    return {"K": Law(draws, model.ess_["n_clusters"])}


def batched_kmeans(seed, x):
    fit = functional.spherical_kmeans(x, 3, generator=generator_for(x, seed))
    return {"labels": Clusters(fit.labels)}


def batched_em(family, seed, x):
    x = x.clone().requires_grad_()
    fit = functional.fit_mixture(x, 3, FAMILIES[family], init=x.detach()[:, :3], n_iter=5)
    fit.log_likelihood.sum().backward()
    return {
        "labels": Clusters(fit.labels),
        "likelihood": Values(fit.log_likelihood.detach()),
        "gradient": Values(x.grad, 1e-2),
    }


def batched_dp(family, steps, seed, x):
    generator = generator_for(x, seed)
    found = functional.dp_mixture(x, FAMILIES[family], n_samples=steps, generator=generator)
    return {"labels": Clusters(found.labels)}


def trained_head(family, seed, x):
    with torch.device("cpu"):
        head = ClusteringHead(x.shape[-1], FAMILIES[family], 16, random_state=seed).to(x.device)
    optimizer = geoopt.optim.RiemannianAdam(head.parameters(), 1e-3)
    for _ in range(2):
        for batch in x.chunk(4):
            optimizer.zero_grad()
            head(batch).loss.backward()
            optimizer.step()
        head.update(optimizer)
    output = head.eval()(x)
    return {"labels": Clusters(output.labels), "loss": Values(output.loss.detach(), 0.05)}


def head_density(seed, x):
    with torch.device("cpu"):
        head = ClusteringHead(x.shape[-1], max_clusters=16, random_state=seed).to(x.device)
    head(x)
    head.update()
    return {"density": Values(head.distribution().log_prob(x).mean(), 0.02)}


def learned_metric(seed, table, x):
    """The table has twelve classes, and the problems three others."""
    with torch.device("cpu"):
        head = DPHead(x.shape[-1], random_state=seed).to(x.device)
    classes = torch.arange(len(table), device=x.device) % 12
    found = head.fit(table, classes, n_rows=16)(x)
    return {"labels": Clusters(found.labels), "pairs": Values(found.same_probability, 0.1)}


def in_batches(family, seed, x):
    model = torchmix.DPMixture(FAMILIES[family], alpha=1e-6, n_samples=5, random_state=seed)
    for batch in x.chunk(3):
        model.partial_fit(batch)
    return {"labels": Clusters(model.predict(x))}


def under_lightning(seed, x):
    from lightning.pytorch import Trainer

    from torchmix.lightning import DeepClustering

    model = DeepClustering(x.shape[1], Adapter(x.shape[1]), max_clusters=16)
    devices = 1 if x.is_cpu else [x.device.index]
    trainer = Trainer(accelerator=x.device.type, devices=devices, max_epochs=3, barebones=True)
    loader = DataLoader(x.cpu(), 128)
    trainer.fit(model, loader)
    return {"labels": Clusters(torch.cat(trainer.predict(model, loader)).to(x.device))}


def output_inputs(name, size):
    features = torch.randn(size, 16)
    layer = OUTPUTS[name](16, n_components=3)
    return features, layer(features).sample(), layer


def output_layer(seed, features, targets, layer):
    law = layer(features)
    density = law.log_prob(targets)
    (gradient,) = torch.autograd.grad(density.mean(), layer.linear.weight)
    own = law.log_prob(law.sample()).detach()
    return {
        "density": Values(density.detach()),
        "gradient": Values(gradient),
        "draws": Law(own, len(own)),
        "modes": Values(layer(features[:32]).modes()[1][:, 0].mean(), 0.05),
        "levels": Law(layer(features[:300]).credible_level(targets[:300], n_samples=8), 300),
    }


def table(make, *arguments):
    """Return the maker of a job's only input."""
    return lambda: (make(*arguments),)


def problems(family, count):
    return lambda: (three_clusters(family, count * 150).unflatten(0, (count, 150)),)


def sentences(setting, name):
    data = setting.load(name)
    return torch.from_numpy(data["x"]).float(), torch.from_numpy(data["y"])


def _embedding_jobs(setting, small):
    yield "readme", Job(readme, digits, 10)
    yield "embedding/digits", Job(real_rows, digits, 10)
    for name in SENTENCES if setting.data else ():
        yield f"embedding/{name}", Job(real_rows, partial(sentences, setting, name), 100)


def _large_jobs(setting, small):
    rows, dim, count = (3000, 32, 8) if small else (1_000_000, 384, 256)
    run = partial(fitted, torchmix.EmbeddingClustering(max_rows=1000 if small else None))
    yield "embedding/million", Job(run, table(topics, rows, dim, count), count, large=True)
    run = partial(sampled, torchmix.DPMixture(n_samples=24))
    yield "dp/large", Job(run, table(topics, rows // 10, dim, count // 4), count // 4, large=True)


def _speed_jobs(setting, small):
    rows, dim, count = (3000, 32, 8) if small else (1_000_000, 384, 1024)
    job = partial(Job, make=table(topics, rows, dim, count), clusters=count, large=True)
    runs = {
        "draw": (partial(speed.draws, count), speed.DRAWS),
        "step": (partial(speed.steps, count), speed.STEPS),
        "kmeans": (partial(fitted, torchmix.SphericalKMeans(count)), 1),
    }
    for name, (run, repeats) in runs.items():
        for kernel in ["torch"] if small or not find_spec("triton") else ["torch", "triton"]:
            yield f"{name}/{kernel}", job(partial(speed.with_kernel, kernel, run), repeats=repeats)
    for name, fit in speed.installed_peers().items():
        yield f"kmeans/{name}", job(partial(speed.peer_kmeans, fit, count))


def _sampler_jobs(setting, small):
    rows, steps = (900, 24) if small else (3000, 60)
    for name, family in FAMILIES.items():
        make = table(three_clusters, name, rows, WIDE if name in COMPILABLE and not small else 8)
        for compiles in (False, True) if name in COMPILABLE else (False,):
            for chains in (1, 4):
                model = torchmix.DPMixture(family, n_chains=chains, compile=compiles)
                model.set_params(n_samples=steps // 2 if small and chains > 1 else steps)
                label = f"{'compiled' if compiles else 'dp'}/{name}/{chains}"
                yield label, Job(partial(sampled, model), make, compiles=compiles)
    for name in HEADS:
        yield f"stream/{name}", Job(partial(in_batches, name), table(three_clusters, name, rows))
    yield "dp/posterior", Job(partial(posterior_of_k, 4 * steps), table(torch.randn, 6, 3))


def _batched_jobs(setting, small):
    count, steps = (2, 2) if small else (32, 20)
    yield "batched/kmeans", Job(batched_kmeans, problems("vmf", count))
    for name in HEADS:
        yield f"batched/em/{name}", Job(partial(batched_em, name), problems(name, count))
        yield f"batched/dp/{name}", Job(partial(batched_dp, name, steps), problems(name, count))


def _network_jobs(setting, small):
    rows = 300 if small else 4096
    for name in HEADS:
        yield f"head/{name}", Job(partial(trained_head, name), table(three_clusters, name, rows))
    make = table(three_clusters, "vmf", rows)
    yield "head/density", Job(head_density, make)
    yield (
        "head/metric",
        Job(learned_metric, lambda: (topics(120, 64, 12), topics(48, 64, 3).view(2, 24, 64))),
    )
    yield "head/lightning", Job(under_lightning, make, guarded=False)
    for name in OUTPUTS:
        yield f"output/{name}", Job(output_layer, partial(output_inputs, name, rows))


def all_jobs(setting):
    """Return the jobs by name. If the device is the CPU itself, they are small."""
    small = setting.device.type == "cpu"
    groups = (
        _embedding_jobs,
        _large_jobs,
        _speed_jobs,
        _sampler_jobs,
        _batched_jobs,
        _network_jobs,
    )
    return {name: job for group in groups for name, job in group(setting, small)}
