"""Spherical k-means, DP-vMF-means and streams."""

import numpy as np
import torch
from sklearn.metrics import normalized_mutual_info_score as nmi

from torchmix import DDPVMFMeans, DPVMFMeans, SphericalKMeans
from torchmix.manifolds import Sphere

from ..common import benchmark, host, show, untimed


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
            "speedup >= 1.5, cosine no lower",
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
