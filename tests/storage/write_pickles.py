"""One object of every kind that users pickle, and what it answers."""

import pickle

import joblib
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

import torchmix
from tests.estimators import ESTIMATORS, FAMILIES, clusters, make
from tests.families.first_release_family import UnitFamily
from torchmix import distributions, families, manifolds, nn, regression
from torchmix._core.geoopt import geoopt
from torchmix.heads import Adapter, ClusteringHead, DPHead
from torchmix.lightning import DeepClustering, SplitMerge


def rows(name, size=30):
    return torch.from_numpy(clusters(name, size, dim=6)[0])


def answer(obj, method, x):
    """Return what an object says of ``x``, as tensors or arrays."""
    with torch.no_grad():
        if method == "fit":  # A family, or an estimator that was stored unfitted.
            model = torchmix.FiniteMixture(3, obj) if isinstance(obj, families.Family) else obj
            return model.set_params(random_state=0).fit(x).score(x)
        if method == "output":
            return obj(x[0]).log_prob(x[1])
        if method == "dist":
            return obj.dist(x[0], x[1])
        return getattr(obj, method)(x)


def on_manifolds(size=30):
    """Yield the name of each wrapped normal family, its manifold, and points in three clusters."""
    x = rows("vmf", size)
    yield "torus", manifolds.Torus(), x[:, :3]
    yield "rotation", manifolds.Rotations(), manifolds.from_quaternion(x[:, :4])
    yield "poincare", geoopt.PoincareBall(), x[:, :3] / 2


def steered():
    x, y = map(torch.from_numpy, clusters("vmf", 60, dim=6))
    for name, settings, given in [
        ("known", {}, {"known": y.where(torch.arange(60) < 9, -1)}),
        ("groups", {}, {"groups": torch.arange(60) % 2}),
        ("noise", {"noise": True, "n_runs": 2}, {}),
        ("merged", {}, {}),
    ]:
        model = make("embedding", **settings).fit(x, **given)
        question = ("cut", 2) if name == "groups" else ("typicality", x)
        yield name, model.merge([0, 1]) if name == "merged" else model, *question
    yield "chains", make("dp-vmf", n_chains=2, n_samples=4).fit(x), "score_samples", x
    yield "annealed", make("dp-vmf", temperature="auto").fit(x), "score_samples", x


def estimators():
    yield from steered()
    for name, _, x in on_manifolds():
        yield name, make("dp-vmf", family=name).fit(x), "score_samples", x
    for name in ESTIMATORS:
        x = rows(name)
        model = make(name).fit(x.numpy() if len(name) % 2 else x)
        yield name, model, "score_samples" if hasattr(model, "model_") else "predict", x
    for name, family in FAMILIES.items():
        x = rows(name)
        model = torchmix.FiniteMixture(3, family, "gibbs", max_iter=2, random_state=0)
        yield f"gibbs-{name}", model.fit(x), "score_samples", x
    for family in (
        families.VMFFamily(50.0),
        families.TangentGaussianFamily(2),
        families.WatsonFamily(),
        families.GaussianFamily("conjugate"),
    ):
        yield repr(family), family, "fit", rows("vmf")
    yield "SPDFamily", families.SPDFamily(shrinkage=0.1), "fit", rows("spd")
    yield "unfitted", torchmix.SphericalKMeans(3), "fit", rows("vmf")
    own = torchmix.DPMixture(UnitFamily(), n_samples=2, random_state=0)
    yield "a user's family", own.fit(10 * rows("vmf")), "score_samples", 10 * rows("vmf")
    y, t = rows("spd"), torch.arange(30.0)[:, None] % 3
    yield "geodesic", torchmix.GeodesicRegression().fit(t, y), "predict", t
    yield "dp-geodesic", torchmix.DPGeodesicRegression(2, random_state=0).fit(t, y), "predict", t
    yield "pga", regression.PrincipalGeodesicAnalysis(2).fit(y), "transform", y


def modules():
    x, y, features = torch.nn.functional.normalize(rows("vmf", 3)), rows("spd", 3), torch.eye(3)
    basis = torch.eye(6)[:, :2]
    for name, arguments, points in [
        ("VonMisesFisher", (x[0], 5.0), x),
        ("TangentGaussian", (x[0], 0.5, basis), x),
        ("GeneralizedWatson", (basis, 5.0), x),
        ("SPDNormal", (y[0], 0.5), y),
        ("SPDTangentGaussian", (y[0], 0.5, basis), y),
    ]:
        yield f"nn.{name}", getattr(nn, name)(*arguments), "log_prob", points
        yield name, getattr(distributions, name)(*arguments), "log_prob", points
    yield "SymmetricNormal", distributions.SymmetricNormal(y[0], y[1]), "log_prob", y
    yield "nn.Gaussian", nn.Gaussian(x[0], torch.eye(6)), "log_prob", x
    yield "nn.Mixture", nn.Mixture(nn.VonMisesFisher(x, 5.0)), "log_prob", x
    for name in ("VonMisesFisherOutput", "TangentGaussianOutput", "WatsonOutput"):
        yield name, getattr(nn, name)(3, 6, 2), "output", (features, x)
    yield "SPDNormalOutput", nn.SPDNormalOutput(3, 3), "output", (features, y)
    yield "SPDTangentGaussianOutput", nn.SPDTangentGaussianOutput(3, 3), "output", (features, y)
    yield "nn.IsotropicGaussian", nn.IsotropicGaussian(x[0], 0.5), "log_prob", x
    for name, manifold, points in on_manifolds(3):
        arguments = manifold, points[0], 0.5
        yield f"nn.wrapped-{name}", nn.WrappedNormal(*arguments), "log_prob", points
        yield f"wrapped-{name}", distributions.WrappedNormal(*arguments), "log_prob", points
        output = nn.WrappedNormalOutput(3, manifold, points.shape[1:])
        yield f"output-{name}", output, "output", (features, points)
    yield "Adapter", Adapter(6), "forward", x
    yield "DPHead", DPHead(6), "forward", x[None]
    yield "Sphere", manifolds.Sphere(), "dist", x
    yield "SPD", manifolds.SPD(), "dist", y
    yield "Grassmann", manifolds.Grassmann(), "dist", (basis, basis.roll(1, 0))
    for name, family in FAMILIES.items():
        x = rows(name)
        head = ClusteringHead(x.shape[-1], family, 4, memory=32)
        head(x)
        head.update()
        head(x[:5])  # Part of the next epoch.
        yield f"head-{name}", head.eval(), "forward", x
    x = rows("vmf", 60)
    deep = DeepClustering(6, torch.nn.Linear(6, 6), max_clusters=4, memory=64)
    Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(deep, DataLoader(x, 20))
    yield "DeepClustering", deep.eval(), "forward", x


def with_answers(objects):
    return {name: (obj, method, x, answer(obj, method, x)) for name, obj, method, x in objects}


def write(folder):
    torch.manual_seed(0)
    fitted, trained = with_answers(estimators()), with_answers(modules())
    running = manifolds.OnlineFrechetMean()
    running.update(torch.eye(2))
    others = [SplitMerge(2), running, manifolds.logm, torchmix.special.log_gamma]
    with open(folder / "everything.pkl", "xb") as file:
        pickle.dump((fitted | trained, others), file)
    joblib.dump(fitted, folder / "estimators.joblib", compress=3)
    torch.save(trained, folder / "modules.pt")
