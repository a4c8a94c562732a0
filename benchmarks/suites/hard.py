"""Spherical k-means, DP-vMF-means, streams, and the tables of Maybank, Liu and Tao (2023)."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score as nmi
from sklearn.metrics import rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize, scale

from torchmix import DDPVMFMeans, DPVMFMeans, FiniteMixture, SphericalKMeans, SubspaceClustering
from torchmix.manifolds import Sphere

from ..common import benchmark, host, show, untimed
from ..published_subspaces import BASELINES, PUBLISHED


@benchmark
def kmeans(setting):
    """SphericalKMeans(256) on 200,000 × 384 against faiss at its defaults, with labels."""
    import faiss

    def inputs():
        for count in (256, 2000):
            yield f"{count:,} clusters", setting.clusters(200_000, 384, count)[0]
        real = torch.from_numpy(setting.load("stackoverflow_minilm")["x"]).float()
        x = real[torch.randint(len(real), (200_000,))].add_(torch.randn(200_000, 384), alpha=0.02)
        yield "jittered sentence embeddings", Sphere().projx(x).to(setting.device)

    for name, x in inputs():
        peer = faiss.Kmeans(384, 256, spherical=True)
        peer_seconds, (_, (cosines, _)) = setting.time(
            lambda: (peer.train(host(x)), peer.assign(host(x)))
        )
        seconds, model = setting.time(lambda: SphericalKMeans(256, random_state=0).fit(x))
        theirs = float(cosines.mean())
        show(
            name,
            "speedup >= 2, cosine no lower",
            speedup=peer_seconds / seconds,
            s=seconds,
            steps=model.n_iter_,
            cosine=f"{model.score(x):.4f}",
            faiss_cosine=f"{theirs:.4f}",
        )


@untimed
def dp_means(setting):
    """DPVMFMeans(15) on sphere30, over five shuffles."""
    data, scores = setting.load("sphere30"), []
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(len(data["y"]))
        scores.append(
            nmi(
                data["y"][order],
                DPVMFMeans(15, device=setting.device).fit_predict(data["x"][order]),
            )
        )
    show("sphere30", "NMI >= 0.94", mean=np.mean(scores), least=min(scores))


@benchmark
def small_radius(setting):
    """Three passes of DPVMFMeans that open a cluster for most rows, over the N × N product."""
    x = torch.from_numpy(setting.load("crisis_wordllama")["x"][:20_000]).float().to(setting.device)
    ours, product = setting.race(
        lambda: DPVMFMeans(18, max_iter=3).fit(x),
        lambda: [(part @ x.mT).shape for part in x.split(200)],
        repeats=2,
    )
    show("20,000 crisis rows, 18 degrees", "<= 8", ratio=ours / product, s=ours)


def room_planes(frames, poses):
    """Label each normal by the room's plane that it faces, or −1, using the camera poses."""
    world = [frame @ pose[:3, :3].T for frame, pose in zip(frames, poses, strict=True)]
    planes = (
        DPVMFMeans(60).fit(np.random.default_rng(0).permutation(np.vstack(world))).cluster_centers_
    )
    cosines = [frame @ planes.T for frame in world]
    return [np.where(c.max(1) > np.cos(np.radians(25)), c.argmax(1), -1) for c in cosines]


def steadiness(planes, labels):
    """Return how often a plane keeps its commonest id from one frame to the next."""
    ids = [
        {
            k: np.bincount(found[truth == k]).argmax()
            for k in set(truth) - {-1}
            if (truth == k).mean() > 0.05
        }
        for truth, found in zip(planes, labels, strict=True)
    ]
    return np.mean(
        [a[k] == b[k] for a, b in zip(ids, ids[1:], strict=False) for k in a.keys() & b.keys()]
    )


@benchmark
def stream(setting):
    """DDP-vMF-means on 100 Kinect frames, and the cost of one frame of 300,000 normals."""
    data = setting.load("normals_7scenes_sequence")
    normals, numbers = data["x"], data["frame"]
    frames = [normals[numbers == number] for number in range(100)]
    planes = room_planes(frames, data["pose"])
    truth = np.concatenate(planes)
    for radius in (60, 95):
        model = DDPVMFMeans(radius, device=setting.device)
        for name, label in {
            "streamed": lambda frame, model=model: model.partial_fit(frame).labels_,
            "afresh": DPVMFMeans(radius, device=setting.device).fit_predict,
        }.items():
            seconds, labels = setting.time(lambda: [label(frame) for frame in frames])
            found = np.concatenate(labels)
            show(
                f"radius {radius}, {name}",
                frames_per_s=round(100 / seconds),
                ids_kept=steadiness(planes, labels),
                NMI=nmi(truth[truth >= 0], found[truth >= 0]),
            )

    for radius in (60, 95):
        model, ratios = DDPVMFMeans(radius), []
        for frame in frames[:30]:
            x = torch.from_numpy(frame)[torch.randint(len(frame), (300_000,)).sort().values]
            x = Sphere().projx(x + 0.02 * torch.randn_like(x)).to(setting.device)
            seconds, _ = setting.time(lambda: model.partial_fit(x))
            ratios.append(
                seconds
                / setting.race(lambda: (x @ model.cluster_centers_.T).argmax(1), repeats=3)[0]
            )
        show(
            f"300,000 normals, radius {radius}",
            "<= 15 passes",
            median=np.median(ratios[1:]),
            mean=np.mean(ratios[1:]),
            K=model.n_clusters_,
        )


METHODS = ("hs", "kl1", "kl2", "kl3")
DIGITS = {"D1": [1, 3], "D2": [4, 5, 6], "D3": [0, 2, 4, 6, 8], "D4": range(10)}


def data_sets(setting):
    mnist, har, gas = (setting.load(name) for name in ("mnist_test", "har_subset", "gas_drift"))
    for name, digits in DIGITS.items():
        keep = np.isin(mnist["y"], digits)
        yield name, mnist["x"][keep], mnist["y"][keep]
    yield "HAR", har["x"], har["y"]
    yield "GSAD", scale(gas["x"]), gas["y"]


def scores(y, labels):
    table = contingency_matrix(y, labels)
    accuracy = table[linear_sum_assignment(table, maximize=True)].sum() / len(y)
    return (
        nmi(y, labels, average_method="geometric"),
        accuracy,
        rand_score(y, labels),
    )


def compare(label, models, x, y, published):
    found = np.mean([scores(y, model.fit_predict(x)) for model in models], 0)
    names = ("NMI", "accuracy", "Rand")
    show(
        label,
        **{name: f"{a:.3f} ({b:.3f})" for name, a, b in zip(names, found, published, strict=True)},
    )


@untimed
def subspaces(setting):
    """Every method at rank 10: means of ten runs of one start, with theirs in brackets."""
    for name, x, y in data_sets(setting):
        count, x = len(set(y)), normalize(x.astype(np.float32))
        runs = [{"random_state": seed, "device": setting.device} for seed in range(10)]
        peers = (
            [KMeans(count, random_state=run["random_state"]) for run in runs],
            [SphericalKMeans(count, **run) for run in runs],
            [FiniteMixture(count, **run) for run in runs],
        )
        for models, published in zip(peers, BASELINES[name], strict=True):
            compare(f"{name}, {type(models[0]).__name__}", models, x, y, published)
        for method, published in zip(METHODS, PUBLISHED[name], strict=True):
            models = [SubspaceClustering(count, 10, method, n_init=1, **run) for run in runs]
            compare(f"{name}, {method}", models, x, y, published)
