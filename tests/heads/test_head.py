import copy

import pytest
import torch

import torchmix
from tests.estimators import ESTIMATORS, FAMILIES, clusters, make, same_clusters
from tests.guards import device_guard
from torchmix._core.geoopt import geoopt
from torchmix.heads import ClusteringHead
from torchmix.heads._reservoir import Reservoir


def data(name, **options):
    x, y = clusters(name, 300, **options)
    return torch.from_numpy(x), y


def epoch(head, optimizer, x):
    for batch in x.split(64):
        optimizer.zero_grad()
        head(batch).loss.backward()
        optimizer.step()
    return head.update(optimizer)


@pytest.mark.parametrize("family", list(FAMILIES)[:7])
@pytest.mark.parametrize("temperature", [None, 1.0])
def test_a_plain_loop_splits_merges_and_keeps_ids(family, temperature, device):
    x, y = data(family)
    x = x.to(device)
    head = ClusteringHead(x.shape[-1], FAMILIES[family], 8, temperature=temperature).to(device)
    optimizer, parameters = geoopt.optim.RiemannianAdam(head.parameters()), list(head.parameters())
    assert head.n_clusters == 1 and epoch(head, optimizer, x) == 3
    labels, unused = head(x, observe=False).labels, [p[~head.active].clone() for p in parameters]
    assert same_clusters(labels, y)
    assert epoch(head, optimizer, x) == 3 and torch.equal(head(x, observe=False).labels, labels)
    assert all(a is b for a, b in zip(parameters, head.parameters(), strict=True))
    torch.testing.assert_close([p[~head.active] for p in parameters], unused)
    assert epoch(head, optimizer, x[y < 2]) == 2
    assert torch.equal(head(x[y < 2]).labels, labels[y < 2])


def test_gradients_reach_the_encoder_and_moments_are_handed_down():
    x = data("vmf")[0]
    head = ClusteringHead(8, max_clusters=8)
    optimizer = torch.optim.Adam(head.parameters())
    epoch(head, optimizer, x)
    moments = optimizer.state[head.components.loc]
    assert (
        not moments["exp_avg"].any()
        and (moments["exp_avg_sq"][head.active] == moments["exp_avg_sq"][0]).all()
    )
    x.requires_grad_()
    with device_guard(), torch.autocast("cpu", dtype=torch.bfloat16):
        output = head(x)
        output.loss.backward()
        head.update()
    assert x.grad.abs().sum(1).min() > 0 and output.responsibilities.shape == (300, 8)
    assert not output.responsibilities[:, ~head.active].any()


def test_state_is_whole_in_the_middle_of_an_epoch(tmp_path):
    x = data("vmf")[0]
    head, restored = ClusteringHead(8, memory=100), ClusteringHead(8, memory=100)
    head(x[:200])
    restored.load_state_dict(head.state_dict())
    torchmix.save(head, tmp_path / "head")
    copies = [restored, torchmix.load(tmp_path / "head"), copy.deepcopy(head), head]
    for each in copies:
        each(x[200:])
        each.update()
    for each in copies:
        torch.testing.assert_close(each.state_dict(), head.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "stream"])
def test_a_head_starts_from_an_estimator(name):
    x = data(name)[0]
    model = make(name).fit(x)
    assert torch.equal(ClusteringHead.from_estimator(model, 8)(x).labels, model.labels_)


def test_limits_and_bad_input():
    head, x = ClusteringHead(8, max_clusters=2), data("vmf")[0]
    assert head.update() == 1
    head(x)
    with pytest.warns(UserWarning, match="max_clusters=2"):
        assert head.update() == 2
    with pytest.raises(ValueError, match=r"\[N, \.\.\., \*\[8\]\], got \[300, 4\]"):
        head(x[:, :4])
    head(x / 0)
    with pytest.raises(ValueError, match="NaN"):
        head.update()


def test_the_reservoir_is_uniform():
    reservoir = Reservoir(2000, (1,))
    for part in torch.arange(50_000.0)[:, None].split(777):
        reservoir.add(part)
    kept = reservoir.rows(torch.device("cpu"))[:, 0]
    assert len(kept.unique()) == 2000
    assert (kept.histc(10, 0, 50_000) - 200).abs().max() < 4 * 200**0.5


@pytest.mark.parametrize("family", ["vmf", "spd"])
def test_tokens_are_rows(family):
    x = data(family)[0]
    head = ClusteringHead(x.shape[-1], family, 8)
    head(x.unflatten(0, (20, 15)))
    assert head.update() == 3
    tokens, rows = head(x.unflatten(0, (20, 15))), head(x)
    assert tokens.responsibilities.shape == (20, 15, 8) and tokens.loss == rows.loss
    assert torch.equal(tokens.labels, rows.labels.view(20, 15))
