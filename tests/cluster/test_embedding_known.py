from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score as ari

import torchmix
from tests.estimators import same_clusters, topics
from torchmix import EmbeddingClustering
from torchmix._core.team import Team
from torchmix._inference.graph.graph import build_graph
from torchmix._inference.graph.known import find_partition, nearer_to_bounds


def fit(x, known, **settings):
    return EmbeddingClustering(random_state=0, **settings).fit(x, known=known)


def some(classes, every=4):
    return classes.where(torch.arange(len(classes)) % every == 0, -1)


def test_classes_keep_their_numbers_and_others_are_discovered():
    x, y = topics([60] * 6, 64, 0.7)
    classes = torch.tensor([700, 3, -1, -1, 41, -1])[y]
    model = fit(x, some(classes))
    assert same_clusters(model.labels_, y)
    assert torch.equal(model.cluster_classes_[model.labels_], classes)


def test_a_class_may_join_clusters_or_part_one():
    x, y = topics([200] * 3, 8, 0.95)
    assert same_clusters(fit(x, some(torch.tensor([0, 0, -1])[y])).labels_, y == 2)
    side = x[:, 0] > x[y == 0, 0].median()
    classes = side.long().where(y == 0, -1)
    model = fit(x, some(classes, 3))
    assert (model.cluster_classes_[model.labels_] == classes).double().mean() > 0.9


@pytest.mark.parametrize("max_rows", [None, 100])
def test_every_known_row_keeps_its_class_even_a_surprising_one(max_rows):
    x, y = topics([100] * 3, 32, 0.8)
    known = some(y)
    known[:8:4] = (known[:8:4] + 1) % 3
    model = fit(x, known, max_rows=max_rows)
    assert torch.equal(model.cluster_classes_[model.labels_][known >= 0], known[known >= 0])
    assert torch.equal(model.predict(x), model.labels_)
    assert ari(y, model.labels_) > 0.9


def test_known_digits_help_with_the_other_rows():
    x, y = load_digits(return_X_y=True)
    known = np.where((y % 2 == 1) & (np.arange(len(y)) % 4 == 0), y, -1)
    plain, told = (ari(y[known < 0], fit(x, k).labels_[known < 0]) for k in (None, known))
    assert told > plain


def test_a_later_batch_can_correct_the_clusters():
    x, y = topics([100] * 3, 32, 0.8)
    model = fit(x[20:], None).partial_fit(x[:20], known=torch.tensor([5, 5, -1])[y[:20]])
    assert torch.equal(model.cluster_classes_[model.predict(x)], torch.tensor([5, 5, -1])[y])


def test_y_is_ignored_and_a_column_of_classes_is_read():
    x, y = topics([30] * 3, 32, 0.8)
    assert EmbeddingClustering().fit(x, y).cluster_classes_.tolist() == [-1] * 3
    assert sorted(fit(x, pd.Series(y.numpy())).cluster_classes_.tolist()) == [0, 1, 2]


def test_bad_classes_are_named():
    x, y = topics([30] * 3, 32, 0.8)
    for known in (y[1:], y + 0.5, y - 2, ["a", 1] * 45):
        with pytest.raises((ValueError, TypeError), match="known"):
            fit(x, known)
    with pytest.raises(ValueError, match="at least 3 for 3 known classes"):
        fit(x, y, n_clusters=2)
    with pytest.warns(UserWarning, match="can't be told apart"):
        fit(torch.cat([x, x[:1]]), torch.cat([y, (y[:1] + 1) % 3]))


@pytest.mark.parametrize("wrong", [0, 9])
def test_copies_outvote_a_wrong_label_which_is_named(wrong):
    x, y = topics([40] * 3, 32, 0.8)
    x, known = torch.cat([x, x[:1], x[:1]]), torch.cat([y + 1, y[:1] + 1, torch.tensor([wrong])])
    with pytest.warns(UserWarning, match=r"rows \[121\] were overruled"):
        model = fit(x, known)
    assert model.overruled_.tolist() == [121]
    assert torch.equal(model.cluster_classes_[model.labels_][:121], known[:121])


@pytest.mark.parametrize("seed", range(5))
def test_wrong_labels_delete_no_class(seed):
    torch.manual_seed(seed)
    x, y = topics([12] * 40, 128, 0.5)
    known = torch.randint_like(y, 40).where(torch.rand(len(y)) < 0.2, y)
    model = fit(x, known)
    assert torch.equal(model.cluster_classes_[model.labels_], known)


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical, pd.array])
def test_classes_may_be_strings(form):
    x, y = topics([40] * 4, 32, 0.8)
    names = np.array(["=1+1", "قطة", None, "late"])[y]
    early = (y < 3).numpy()
    model = fit(x[early], form(names[early].tolist()))
    model.partial_fit(x[~early], known=form(names[~early].tolist()))
    assert model.cluster_classes_[model.predict(x)].tolist() == names.tolist()
    with pytest.raises(ValueError, match="only strings"):
        model.partial_fit(x[:1], known=[3])


def test_giving_a_row_again_moves_no_other():
    x, y = load_digits(return_X_y=True)
    model = fit(x, np.where(np.arange(len(y)) % 10 == 0, y, -1))
    expected = model.predict(x)
    for row, digit in ((5, y[5]), (10, 7), (10, 3)):
        model.partial_fit(x[[row]], known=[digit])
        expected[row] = model.cluster_classes_.tolist().index(digit)
        assert np.array_equal(model.predict(x), expected)


def test_a_later_batch_can_part_a_cluster_between_two_classes():
    x, y = topics([600, 200], 4, 0.98)
    classes = (x[:, 0] > x[y == 0, 0].median()).long().where(y == 0, -1)
    model = fit(x[60:], None).partial_fit(x[:60], known=classes[:60])
    assert (model.cluster_classes_[model.predict(x)] == classes).double().mean() > 0.8


def test_what_is_said_of_each_row_lines_up_with_a_shuffling_loader():
    x, y = topics([30] * 3, 32, 0.8)
    for given in ({"known": y}, {"groups": torch.arange(90) % 2}, {"sample_weight": y + 1}):
        loader = torch.utils.data.DataLoader(x, 32, shuffle=True)
        found, plain = (EmbeddingClustering(random_state=0).fit(v, **given) for v in (loader, x))
        assert torch.equal(found.cluster_centers_, plain.cluster_centers_)


LARGE_IDS = {
    "nullable": (2**60, lambda ids: pd.array(ids, dtype="Int64")),
    "series": (2**60, lambda ids: pd.Series(ids, dtype="Int64")),
    "categorical": (2**60, lambda ids: pd.Series(ids, dtype="Int64").astype("category")),
    "arrow": (2**60, pyarrow.array),
    "chunked": (2**63, lambda ids: pyarrow.chunked_array([ids], pyarrow.uint64())),
    "list with NaN": (2**60, lambda ids: [np.nan if v is None else v for v in ids]),
    "list with -1": (2**63, lambda ids: [-1 if v is None else v for v in ids]),
    "nullable hashes": (2**64 - 9, lambda ids: pd.array(ids, dtype="UInt64")),
    "masked": (0, lambda ids: np.ma.array([v or 0 for v in ids], mask=[v is None for v in ids])),
}


@pytest.mark.parametrize("form", LARGE_IDS)
def test_classes_keep_every_digit_and_every_gap(form, tmp_path):
    x, y = topics([30] * 4, 32, 0.85)
    base, column = LARGE_IDS[form]
    ids = [base + k if k < 3 and row % 3 == 0 else None for row, k in enumerate(y.tolist())]
    model = EmbeddingClustering(random_state=0).fit(x.numpy(), known=column(ids))
    torchmix.save(model, tmp_path / "model")
    model = torchmix.load(tmp_path / "model").partial_fit(x.numpy(), known=column(ids))
    expected = [base + k if k < 3 else -1 for k in y.tolist()]
    assert model.cluster_classes_[model.labels_].tolist() == expected


def test_ids_that_floats_have_rounded_and_masked_sources_are_refused():
    x, y = topics([30] * 3, 32, 0.85)
    for known in (y.double() + 2**60, y.float() + 2**30):
        with pytest.raises(ValueError, match="lost their last digits"):
            EmbeddingClustering().fit(x, known=known)
    with pytest.raises(ValueError, match=r"groups.*rows \[4\]"):
        EmbeddingClustering().fit(x, groups=np.ma.array(y, mask=np.arange(90) == 4))


@pytest.mark.parametrize(("every", "count"), [(10, 3), (10, 30), (10, 150), (2, 60)])
def test_a_told_k_is_met_though_a_known_class_claims_every_row(every, count):
    x, y = topics([300], 32, 0.5)
    known = some(y, every)
    assert fit(x, known).n_clusters_ == 1
    model = fit(x, known, n_clusters=count)
    assert len(model.labels_.unique()) == count
    assert torch.equal(model.cluster_classes_[model.labels_[::every]], y[::every])
    assert torch.equal(model.predict(x), model.labels_)


@pytest.mark.parametrize(("most", "left"), [(5, 5), (4, 4), (3, 4)])
def test_a_bound_shares_out_crumbs_but_no_small_discovery_that_stands_apart(most, left):
    x, y = topics([100, 100, 100, 25], 64, 0.7)
    known, generator = some(y.where(y < 2, -1)), torch.Generator().manual_seed(0)
    graph = build_graph(x, torch.ones(len(x)), True, generator, Team())
    with_crumb = y.index_fill(0, (y == 2).nonzero()[:8, 0], 4)
    partition = replace(find_partition(graph, known, generator), labels=with_crumb)
    labels = nearer_to_bounds(partition, known, 1, most).labels
    assert same_clusters(labels, with_crumb if left == 5 else y)


@pytest.mark.parametrize("seed", range(3))
def test_no_two_components_tie(seed):
    """Outliers and straying links both draw components to their cluster's mean."""
    torch.manual_seed(seed)
    x = torch.cat([topics([200, 200], 128, 0.3)[0], topics([1] * 40, 128, 0.3)[0]])
    model = EmbeddingClustering(100, random_state=0).fit(x)
    means = model.model_.components.loc
    assert len(means.unique(dim=0)) == len(means)
    assert torch.equal(model.predict(x), model.labels_)
