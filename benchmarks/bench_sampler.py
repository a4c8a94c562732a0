"""The Dirichlet-process sampler with vMF clusters."""

from unittest import mock

import torch
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import DPMixture, SphericalKMeans
from torchmix._core.draws import Streams
from torchmix._inference.context import FitContext
from torchmix._inference.dp.chain import start_chain
from torchmix._inference.dp.sampler import Sampler
from torchmix.data._table import read_table
from torchmix.families import VMFFamily
from torchmix.manifolds import Sphere

from .common import PeakMemory, benchmark, host, show, untimed


def no_skipping():
    return mock.patch("torchmix._inference.dp.leads.Leads.sure", return_value=None)


def stepper(x, labels, count):
    """Return a function that takes one whole sampling step, starting from these labels."""
    family = VMFFamily()
    context = FitContext(read_table(x, family.space()).rows, Streams(0, x.device))
    chain = start_chain(
        context, family.bind(context.rows), torch.as_tensor(labels, device=x.device), count, 1.0
    )
    sampler = Sampler(context, n_warmup=0, n_samples=10**6, infer_alpha=True)
    states = [sampler.start(chain)]
    return lambda: states.append(sampler.step(states.pop()))


@benchmark
def sampling_step(setting):
    """One sampling step against the bare N×D×K product, at 200,000 × 384 × 256."""
    x, labels = setting.clusters(200_000, 384, 256)
    centres, out = x[:256].clone(), x.new_empty(len(x), 256).fill_(0)
    with PeakMemory(setting.device) as memory:
        step = stepper(x, labels, 256)
        ours, product = setting.race(step, lambda: torch.mm(x, centres.T, out=out), repeats=15)
    show("step / product", "<= 1.3", ratio=ours / product, step_s=ours, product_s=product)
    with no_skipping():
        ours, product = setting.race(step, lambda: torch.mm(x, centres.T, out=out), repeats=15)
    show("the same with no row skipped", ratio=ours / product, step_s=ours)
    show("memory beyond the data", "< 500 MB", MB=round(memory.megabytes))
    real = torch.from_numpy(setting.load("crisis_wordllama")["x"]).float().to(setting.device)
    real = Sphere().projx(real)
    step = stepper(real, SphericalKMeans(256, random_state=0).fit_predict(real), 256)
    ours, product = setting.race(step, lambda: real @ real[:256].T, repeats=15)
    show("overlapping real embeddings, 57,000 × 256", ratio=ours / product, step_s=ours)


@benchmark
def recovery(setting):
    """Separate vMF clusters at D = 384, from one cluster and with defaults."""
    for rows, count in ((20_000, 50), (200_000, 256)):
        x, labels = setting.clusters(rows, 384, count)
        with PeakMemory(setting.device) as memory:
            seconds, model = setting.time(lambda: DPMixture(random_state=0).fit(x))
        score = ari(labels, host(model.labels_))
        show(
            f"{count} clusters, {rows:,} rows",
            "ARI >= 0.99",
            K=model.n_clusters_,
            ARI=score,
            s=seconds,
            MB=round(memory.megabytes),
        )


@untimed
def temperature(setting):
    """What temperature does to DPMixture on real sentence embeddings."""
    for name in ("banking77_minilm", "stackoverflow_minilm"):
        data = setting.load(name)
        for value in (1, 2, 4, 8, 16, 32):
            model = DPMixture(temperature=value, random_state=0, device=setting.device)
            seconds, labels = setting.time(lambda: model.fit_predict(data["x"]))
            show(
                f"{name}, temperature {value}",
                K=model.n_clusters_,
                AMI=ami(data["y"], labels),
                ARI=ari(data["y"], labels),
                s=seconds,
            )


@benchmark
def growth(setting):
    """The cost of a step that skips no row, at ten times N, D and K, from 100,000 × 128 × 64."""
    times = {}
    for name, shape in {
        "base": (100_000, 128, 64),
        "N": (1_000_000, 128, 64),
        "D": (100_000, 1280, 64),
        "K": (100_000, 128, 640),
    }.items():
        x, labels = setting.clusters(*shape, noise=0.7)
        step = stepper(x, labels, shape[2])
        with PeakMemory(setting.device) as memory, no_skipping():
            (times[name],) = setting.race(step)
        show(
            "base" if name == "base" else f"ten times {name}",
            ratio=times[name] / times["base"],
            s=times[name],
            MB=round(memory.megabytes),
        )
