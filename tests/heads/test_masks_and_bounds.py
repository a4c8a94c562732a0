"""Rows that a head leaves out, and the bounds that it takes."""

import pytest
import torch
from torch.testing import assert_close

from tests.estimators import clusters, same_clusters, topics
from torchmix.heads import ClusteringHead


@pytest.mark.parametrize("family", ["vmf", "gaussian", "spd"])
def test_padding_changes_nothing(family):
    x, y = map(torch.from_numpy, clusters(family, 120))
    tokens, mask = x.unflatten(0, (10, 12)).clone(), torch.arange(12).expand(10, -1) < 9
    tokens[~mask] = torch.nan
    head = ClusteringHead(x.shape[-1], family, 8)
    head(tokens, mask=mask)
    assert len(head._reservoir) == 90 and head.update() == 3
    padded, plain = head(tokens.requires_grad_(), mask=mask.long()), head(tokens[:, :9])
    assert_close(padded.loss, plain.loss)
    assert (padded.labels[~mask] == -1).all() and not padded.responsibilities[~mask].any()
    assert same_clusters(padded.labels[mask], y[mask.flatten()])
    padded.loss.backward()
    assert all(v.grad.isfinite().all() for v in (tokens, *head.parameters()))


def test_overflowed_rows_show_in_the_loss_and_spoil_no_update():
    x, head = topics([50] * 4, 16, 0.9)[0], ClusteringHead(16)
    x[3, 0], x[7, 1], x[9] = torch.inf, torch.nan, 0
    assert not head(x).loss.isfinite() and len(head._reservoir) == 197 and head.update() == 4


@pytest.mark.parametrize("family", ["vmf", "gaussian"])
@pytest.mark.parametrize(
    ("bounds", "counts"),
    [
        ({"n_clusters": 2}, [2]),
        ({"n_clusters": 7}, [7]),
        ({"min_clusters": 6}, range(6, 17)),
        ({"min_cluster_size": 20}, [3]),
    ],
)
def test_bounds_hold(family, bounds, counts):
    x, head = topics([80, 60, 50, 10], 8, 0.95)[0], ClusteringHead(8, family, 16, **bounds)
    head(x)
    assert head.update() in counts and len(head(x).labels.unique()) in counts


def test_too_few_slots_say_what_to_set():
    head = ClusteringHead(32, max_clusters=4)
    head(topics([20] * 10, 32, 0.9)[0])
    with pytest.warns(UserWarning, match="at least 10 clusters; set max_clusters=20"):
        head.update()
    with pytest.raises(ValueError, match="n_clusters=300 and max_clusters=256 contradict"):
        ClusteringHead(32, n_clusters=300)
