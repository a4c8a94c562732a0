"""Families that users write."""

import pytest
import torch

from tests.estimators import clusters, same_clusters
from tests.families.first_release_family import MeanPosterior, UnitFamily, UnitModel
from torchmix import DPMixture, FiniteMixture
from torchmix.families import ClusterModel, Posterior
from torchmix.heads import ClusteringHead

X, Y = clusters("vmf", 90, dim=3)
X = torch.from_numpy(10 * X)
DEFAULTED = ("n_parameters", "start", "paired", "update_prior")


def family_of(**members):
    kind = type("Model", (UnitModel,), members)
    return type("Own", (UnitFamily,), {"bind": lambda _, rows: kind(rows.zeros(*rows.shape))})()


@pytest.mark.parametrize("left_out", [(), DEFAULTED], ids=["release 0.1", "defaults"])
def test_it_works_in_every_mixture(left_out):
    family = family_of(**{name: vars(ClusterModel)[name] for name in left_out})
    for model in (
        DPMixture(family, n_samples=5),
        *(FiniteMixture(3, family, method, max_iter=5) for method in ("hard", "gibbs", "em")),
    ):
        assert same_clusters(model.set_params(random_state=0).fit_predict(X), Y)
    assert model.bic(X) == pytest.approx(FiniteMixture(3, UnitFamily()).fit(X).bic(X))
    head = ClusteringHead(3, family, 8)
    head(X)
    assert head.update() == 3


def test_the_default_evidence_is_the_marginal_likelihood():
    model, x = UnitModel(torch.zeros(3).double()), X[:4].double()
    at = model.start(x[:1])
    posterior = MeanPosterior(
        model, model.statistics(x, torch.zeros(4).long(), x[:, 0] * 0 + 1, at)
    )
    posterior.at = at
    law = torch.distributions.MultivariateNormal(0 * x[:, 0], 100 + torch.eye(4).double())
    assert Posterior.log_evidence(posterior).item() == pytest.approx(law.log_prob(x.T).sum().item())


@pytest.mark.parametrize("name", ["module", "sample_prior", "paired"])
def test_a_missing_method_fails_before_any_row_is_scored(name):
    family = family_of(bounded=True, scores=lambda *_: 1 / 0, **{name: vars(ClusterModel)[name]})
    for model in (DPMixture(family), FiniteMixture(3, family)):
        with pytest.raises(TypeError, match=name):
            model.fit(X)
