"""The report, driven in headless Chromium with the network off."""

import copy
import csv
import datetime
import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow
import pytest
from playwright.sync_api import expect, sync_playwright

import torchmix
from tests.estimators import topics

TEXTS = [
    "refund </script><script>window.injected = 1</script> <!--",
    "<b>bold</b> &amp; <img src=x onerror='window.injected = 1'> {{data}}",
    "أين بطاقتي الجديدة",
    "password \u2028 reset \U0001f600",
]


PRODUCTS = ["=cmd|' /c calc'!A1", "<u>card</u>", None]


@pytest.fixture(scope="module")
def fitted():
    x, y = topics([90, 70, 50, 30], 16, 0.9)
    model = torchmix.EmbeddingClustering(random_state=0).fit(x).rename({3: "+<b>login</b>"})
    return model, x, [TEXTS[k] for k in y]


def data_of(path):
    found = re.search(r'<script id="data" [^>]*>(.*?)</script>', path.read_text("utf-8"), re.DOTALL)
    return json.loads(found[1])


@pytest.fixture
def page(fitted, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        assert not os.environ.get("TORCHMIX_NEEDS_BROWSER"), "Chromium is not installed"
        pytest.skip("the report's page is not tested, as Chromium is not installed")
    model, x, texts = fitted
    columns = {
        "@product": [PRODUCTS[row % 3] for row in range(240)],
        "day": np.datetime64("2024-01-01") + np.arange(240),
        "change": np.arange(240) - 100,
    }
    path = torchmix.report(model, x, tmp_path / "r.html", texts, columns, title="<i>Q</i>")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page, problems = chromium.new_context(offline=True).new_page(), []
        page.on("pageerror", problems.append)
        page.on("request", lambda r: r.url.startswith("http") and problems.append(r.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
        assert problems == [] and page.evaluate("window.injected") is None
        chromium.close()


@pytest.mark.long
def test_search_sort_level_and_clicks(page):
    sizes, rows = page.locator("#clusters td.size"), page.locator("#rows span")
    expect(page.locator("h1")).to_have_text("<i>Q</i>")
    expect(sizes).to_have_text(["90", "70", "50", "30"])
    page.click("th.size button")
    expect(sizes).to_have_text(["30", "50", "70", "90"])

    page.fill("#search", "بطاقتي")
    expect(sizes).to_have_text(["50"])
    page.fill("#search", "")
    for place, text in enumerate(TEXTS[::-1]):
        sizes.nth(place).click()
        assert set(rows.all_text_contents()) == {text}
    assert page.locator("main b:not(#mix b), main img, main script").count() == 0

    sizes.last.click()
    own = page.input_value("#level")
    for level, fewer in (("0", True), (page.get_attribute("#level", "max"), False)):
        page.locator("#level").fill(level)
        assert (sizes.count() < 4) == fewer and sizes.count() != 4
        assert sum(map(int, sizes.all_text_contents())) == 240

    page.locator("#level").fill(own)
    x, y = page.evaluate("""() => {
        const box = byId("points").getBoundingClientRect();
        const row = levels[view.level].clusters[1].rows[0];
        return [box.left + screenX(xs[row]), box.top + screenY(ys[row])];
    }""")
    page.mouse.move(x - 1, y)
    page.mouse.move(x, y, steps=3)
    expect(page.locator("#tooltip")).to_contain_text(TEXTS[1])
    page.mouse.click(x, y)
    expect(rows.first).to_have_text(TEXTS[1])

    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 375")


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return download.value.path().read_text("utf-8-sig")


@pytest.mark.long
def test_zoom_filter_download_and_answer(page, fitted):
    model, _, texts = fitted
    names = page.locator("#names span")
    coarse = set(names.all_text_contents())
    assert len(coarse) == 4 and "+<b>login</b>" in coarse
    box = names.first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    for _ in range(5):
        page.mouse.wheel(0, -100)
    page.wait_for_function("() => camera.zoom > 5")
    assert set(names.all_text_contents()) - coarse

    page.select_option("#colour", "@product")
    expect(page.locator("#legend > span")).to_have_text([*PRODUCTS[:2], "other or none"])
    expect(page.locator("#clusters .spark")).to_have_count(4)
    page.select_option(".filter select", label=PRODUCTS[0])
    page.get_by_label("day from").fill("2024-01-04")
    page.get_by_label("change to").fill("50")
    header, *lines = csv.reader(downloaded(page, "#csv").split("\n")[:-1])
    assert header == ["row", "cluster", "name", "text", "'@product", "day", "change"]
    assert [int(line[0]) for line in lines] == [*range(3, 151, 3)]
    for row, cluster, name, text, product, day, change in lines:
        row = int(row)
        assert (int(cluster), text, int(change)) == (model.labels_[row], texts[row], row - 100)
        assert product == "'" + PRODUCTS[0] and (name == "'+<b>login</b>") == (cluster == "3")
        assert day == str(np.datetime64("2024-01-01") + row)

    questions = page.locator("#questions li")
    expect(questions).to_have_count(20)
    for number, word in enumerate(["Same", "Skip", "Different"]):
        questions.nth(number).get_by_text(word, exact=True).click()
    answers = json.loads(downloaded(page, "#download-answers"))
    assert answers == {"pairs": model.questions(3)[::2].tolist(), "same": [True, False]}
    shown = questions.first.locator("span").all_text_contents()
    assert shown == [texts[row] for row in answers["pairs"][0]]
    pasted = eval(page.input_value("#answers"), {"model": copy.deepcopy(model)})
    for told in (pasted, copy.deepcopy(model).answer(**answers)):
        assert [bool(told.labels_[a] == told.labels_[b]) for a, b in answers["pairs"]] == [
            True,
            False,
        ]
    assert page.locator("main b:not(#mix b), main u, main img, main script").count() == 0


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pyarrow.table])
def test_columns_keep_their_kinds_and_gaps(fitted, tmp_path, form):
    model, x, texts = fitted
    start = datetime.datetime(
        2024, 3, 1, 23, tzinfo=datetime.timezone(datetime.timedelta(hours=-5))
    )
    columns = {
        "when": [start + datetime.timedelta(days=row) if row else None for row in range(240)],
        "iso": [f"2024-05-{row % 28 + 1:02}" for row in range(240)],
        "price": [np.nan, np.inf, *np.linspace(0, 1, 238)],
        "stars": [row % 5 for row in range(240)],
    }
    data = data_of(torchmix.report(model, x, tmp_path / "r.html", texts, form(columns)))
    assert [field["kind"] for field in data["fields"]] == ["date", "date", "number", "category"]
    when, _, price, stars = data["fields"]
    assert stars["values"] == [*"01234"]  # All are as common, so the table's order holds.
    first, second = (data["positions"].index(row) for row in (0, 1))
    assert when["codes"][first] == price["codes"][first] == -1
    assert when["values"][when["codes"][second]].startswith("2024-03-02 23:00")
    with pytest.raises(ValueError, match="'stars' to have a value for each of 240"):
        torchmix.report(model, x, tmp_path / "r.html", texts, {"stars": [1, 2]})


def test_questions_come_only_with_the_rows_that_they_name(fitted, tmp_path):
    model, x, texts = fitted
    path = tmp_path / "r.html"
    data = data_of(torchmix.report(model, x, path, texts, max_points=50))
    assert len(data["positions"]) == 50 and len(data["questions"]["pairs"]) == 20
    for rows in (x.flip(0), x[:100]):
        assert not data_of(torchmix.report(model, rows, path, texts[: len(rows)]))["questions"][
            "pairs"
        ]


@pytest.mark.parametrize("form", [list, pd.Series, lambda names: pd.Series(names, [0, 2, 3])])
def test_given_names_stay_with_their_clusters_after_a_merge(fitted, tmp_path, form):
    model = copy.deepcopy(fitted[0]).merge([0, 1])
    data = data_of(torchmix.report(model, fitted[1], tmp_path / "r.html", names=form([*"abc"])))
    assert {k["id"]: k["name"] for k in data["clusters"]} == {0: "a", 2: "b", 3: "c"}
    ticks = torchmix.plot.cluster_tree(model, names=form([*"abc"])).get_xticklabels()
    assert sorted(tick.get_text() for tick in ticks) == [*"abc"]


def test_a_failure_leaves_the_old_file_and_long_texts_are_cut(fitted, tmp_path):
    (model, x, texts), path = fitted, tmp_path / "report.html"
    before = torchmix.report(model, x, path).read_bytes()
    with pytest.raises(ValueError, match="each of the 240 rows"):
        torchmix.report(model, x, path, texts[1:])
    assert path.read_bytes() == before and [*tmp_path.iterdir()] == [path]
    long = torchmix.report(model, x, path, ["<\ud800" * 20_000] * len(x))
    assert long.stat().st_size < len(before) + 2500 * (len(x) + 40)
