"""The Dirichlet-process sampler with vMF clusters."""

from unittest import mock

import torch
from sklearn.metrics import adjusted_rand_score as ari

from torchmix import DPMixture, SphericalKMeans
from torchmix._core.draws import Streams
from torchmix._core.precision import numerical
from torchmix._inference.context import FitContext
from torchmix._inference.dp.chain import start_chain
from torchmix._inference.dp.sampler import Sampler
from torchmix._inference.dp.step import Step
from torchmix.data._table import read_table
from torchmix.families import VMFFamily
from torchmix.functional import draw_labels
from torchmix.manifolds import Sphere

from ..common import PeakMemory, benchmark, host, means, show
from .levels import fresh_tasks


def no_skipping():
    return mock.patch("torchmix._inference.dp.leads.Leads.staying", return_value=None)


def stepper(x, labels, count):
    """Return a function that takes a whole period of steps, starting from these labels."""
    family = VMFFamily()
    context = FitContext(read_table(x, family.space()).rows, Streams(0, x.device))
    chain = start_chain(
        context, family.bind(context.rows), torch.as_tensor(labels, device=x.device), count, 1.0
    )
    sampler = Sampler(context, n_warmup=0, n_samples=10**6, infer_alpha=True)
    states = [sampler.start(chain)]

    @numerical
    def period():
        for _ in range(Step.period):
            states.append(sampler.step(states.pop()))
        return states[0][0].chain.labels

    return period


def race_steps(setting, period, *others):
    """Return the mean seconds of a step, since only some have splits and merges; and others'."""
    ours, *rest = setting.race(period, *others, repeats=5)
    return ours / Step.period, *rest


@benchmark
def label_draw(setting):
    """functional.draw_labels against the bare product, at 100,000 × 384 × 256."""
    x = setting.clusters(100_000, 384, 256)[0]
    means = 300 * x[:256]
    bias = x.new_zeros(256)
    out = x.new_zeros(len(x), 256)
    ours, product = setting.race(
        lambda: draw_labels(x, means, bias), lambda: torch.mm(x, means.T, out=out)
    )
    show("draw / product", "<= 1.3", ratio=ours / product, s=ours)


@benchmark
def sampling_step(setting):
    """One sampling step against the bare N×D×K product, at 200,000 × 384 × 256."""
    x, labels = setting.clusters(200_000, 384, 256)
    centres, out = x[:256].clone(), x.new_empty(len(x), 256).fill_(0)
    with PeakMemory(setting.device) as memory:
        step = stepper(x, labels, 256)
        ours, product = race_steps(setting, step, lambda: torch.mm(x, centres.T, out=out))
    show("step / product", "<= 1.3", ratio=ours / product, step_s=ours, product_s=product)
    with no_skipping():
        ours, product = race_steps(setting, step, lambda: torch.mm(x, centres.T, out=out))
    show("the same with no row skipped", ratio=ours / product, step_s=ours)
    show("memory beyond the data", "< 500 MB", MB=round(memory.megabytes))
    short = DPMixture(init=labels, n_warmup=0, n_samples=3, random_state=0)
    ours, product = setting.race(
        lambda: short.fit(x), lambda: torch.mm(x, centres.T, out=out), repeats=3
    )
    show("a fit of three steps from given labels", "<= 12", ratio=ours / product)
    real = torch.from_numpy(setting.load("crisis_wordllama")["x"]).float().to(setting.device)
    real = Sphere().projx(real)
    step = stepper(real, SphericalKMeans(256, random_state=0).fit_predict(real), 256)
    ours, product = race_steps(setting, step, lambda: real @ real[:256].T)
    show("overlapping real embeddings, 57,000 × 256", "<= 1.3", ratio=ours / product, step_s=ours)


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


@benchmark
def temperature(setting):
    """DPMixture on small and unequal tasks of real embeddings, at temperature 1 and "auto"."""
    table = {}
    for _, task in fresh_tasks(setting, 1):
        if task.kind in ("pair", "few", "tiny", "long tail"):
            row = {}
            for value in (1, "auto"):
                model = DPMixture(temperature=value, random_state=0, device=setting.device)
                row[f"s_{value}"], labels = setting.time(lambda: model.fit_predict(task.x))
                row[f"ARI_{value}"] = ari(task.y, labels)
            for kind in (task.kind, "all"):
                table.setdefault(kind, []).append(row)
    for kind, rows in table.items():
        show(kind, "ARI >= 0.57, in 5 times the time" if kind == "all" else None, **means(rows))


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
            (times[name],) = race_steps(setting, step)
        show(
            "base" if name == "base" else f"ten times {name}",
            ratio=times[name] / times["base"],
            s=times[name],
            MB=round(memory.megabytes),
        )
