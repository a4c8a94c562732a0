import copy

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import torchmix
from tests.estimators import (
    ESTIMATORS,
    FAMILIES,
    ONE_PRIOR_EACH,
    clusters,
    make,
    same_clusters,
    topics,
)
from tests.guards import device_guard
from torchmix._core.geoopt import geoopt
from torchmix.families import SPDFamily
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


@pytest.mark.parametrize("family", ONE_PRIOR_EACH)
@pytest.mark.parametrize("temperature", [None, 1.0])
@pytest.mark.long_except("None-.*", "1.0-vmf")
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


def test_only_a_whole_copy_holds_rows_in_the_middle_of_an_epoch(tmp_path):
    x = data("vmf")[0]
    head = ClusteringHead(8, memory=100)
    head(x[:100])
    torch.save(head.state_dict(), tmp_path / "state")
    torchmix.save(head, tmp_path / "saved")
    torch.save(head, tmp_path / "pickled")
    held = {path.name: x[50].numpy().tobytes() in path.read_bytes() for path in tmp_path.iterdir()}
    assert held == {"state": False, "saved": False, "pickled": True}
    copies = [torch.load(tmp_path / "pickled", weights_only=False), copy.deepcopy(head), head]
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
    kept = reservoir.sample(torch.device("cpu"))[0][:, 0]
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


def test_free_slots_describe_real_clusters_as_the_estimator_does():
    x = torch.from_numpy(load_digits().data).float()
    model = make("embedding").fit(x)

    def agreement(slots):
        return (
            (ClusteringHead.from_estimator(model, slots)(x).labels == model.labels_).float().mean()
        )

    assert agreement(model.n_clusters_) < agreement(128) > 0.995
    head = ClusteringHead(64, max_clusters=128)
    head(x)
    head.update()
    output, lent = head(x), head.owner != torch.arange(128)
    assert lent.any() and head.active[head.owner[lent]].all() and head.active[output.labels].all()
    assert adjusted_rand_score(output.labels, model.labels_) > 0.85
    # A naive mixture, with an equal part of its cluster's weight for each component.
    density = head.components.log_prob(x[:, None])
    weights = head.logits[head.active].log_softmax(0)
    expected = [
        density[:, head.owner == slot].logsumexp(1) - (head.owner == slot).sum().log() + weight
        for slot, weight in zip(head.active.nonzero()[:, 0], weights, strict=True)
    ]
    expected = torch.stack(expected, 1)
    torch.testing.assert_close(output.log_joint[:, head.active], expected, rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(output.loss, -expected.logsumexp(1).mean() / 64)


def test_known_classes_become_clusters():
    x, y = topics([60] * 4, 16, 0.9)
    known = torch.where((y < 2) & (torch.rand(len(y)) < 0.3), 7, -100)
    head = ClusteringHead(16, max_clusters=16)
    head(x, known=known)
    assert head.update() == 3 and same_clusters(head(x).labels, y.clamp_min(1))
    with pytest.raises(ValueError, match="an integer for each row"):
        head(x, known=known.float())
    with pytest.raises(ValueError, match="temperature=None"):
        ClusteringHead(16, temperature=1.0)(x, known=known)


@pytest.mark.parametrize("family", ["vmf", "spd", "half-t"])
@pytest.mark.parametrize("unit", [1e-10, 1e8])
def test_units_change_nothing(family, unit):
    x, y = data(family)
    head = ClusteringHead(x.shape[-1], FAMILIES[family], 8)
    optimizer = geoopt.optim.RiemannianAdam(head.parameters())
    for _ in range(2):
        assert epoch(head, optimizer, unit * x) == 3
        assert same_clusters(head(unit * x, observe=False).labels, y)


def test_shrinkage_mends_singular_covariances_as_in_an_estimator():
    signal = torch.randn(200, 4, 50) * (1 + 4 * torch.eye(4)[torch.arange(200) % 2])[:, :, None]
    signal -= signal.mean(1, keepdim=True)
    x = (signal @ signal.mT / 50).requires_grad_()
    model = torchmix.FiniteMixture(2, SPDFamily(shrinkage=0.1), random_state=0).fit(x)
    head = ClusteringHead.from_estimator(model, 4)
    (loss := head(x).loss).backward()
    assert -16 * loss.item() == pytest.approx(model.score(x), abs=1e-3) and x.grad.isfinite().all()
    assert head.update() == 2


@pytest.mark.parametrize("family", ["vmf", "gaussian"])
@pytest.mark.parametrize("seed", range(3))
def test_with_no_search_clusters_keep_their_slots_and_follow_their_rows(family, seed, device):
    torch.manual_seed(seed)
    x, y = (part.to(device) for part in topics([100] * 3, 32, 0.8))
    head = ClusteringHead(32, family, 16).to(device)
    head(x)
    assert head.update(search=False) == 3  # One cluster gives it nothing to follow.
    labels = head(x, observe=False).labels
    # One cluster falls into two tight halves, which a search would tell apart.
    centre, aside = x[y == 0].mean(0), torch.randn(32).to(device) / 12
    signs = 2 * (torch.arange(300, device=device) % 2)[:, None] - 1
    x = x.where(y[:, None] > 0, centre.lerp(x, 0.2) + signs * aside)
    searching = copy.deepcopy(head)
    head(x), searching(x)
    assert (head.update(search=False), searching.update()) == (3, 4)
    assert torch.equal(head(x, observe=False).labels, labels)


def test_it_searches_all_the_same_if_following_would_break_a_bound():
    x, y = topics([100] * 3, 16, 0.8)
    head = ClusteringHead(16, max_clusters=16, n_clusters=3)
    head(x)
    head.update()
    head(x[y > 0])
    assert head.update(search=False) == 3


def test_an_update_touches_only_an_optimizers_moments():
    head = ClusteringHead(16)
    optimizer = torch.optim.Adam(head.parameters())
    head(topics([60] * 6, 16, 0.9)[0]).loss.backward()
    optimizer.step()
    others = {"qmap1": torch.rand(256), "absmax1": torch.rand(256)}
    others["state2"] = torch.arange(256, dtype=torch.uint8)
    state = optimizer.state[head.logits]
    state |= copy.deepcopy(others)
    state["exp_avg_sq"][0] = 7.0
    assert head.update(optimizer) == 6
    torch.testing.assert_close({name: state[name] for name in others}, others)
    assert (state["exp_avg_sq"][head.active] == 7).all()
