"""The report, driven in headless Chromium with the network off."""

import os
import shutil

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


@pytest.fixture(scope="module")
def fitted():
    x, y = topics([90, 70, 50, 30], 16, 0.9)
    return torchmix.EmbeddingClustering(random_state=0).fit(x), x, [TEXTS[k] for k in y]


@pytest.fixture
def page(fitted, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        assert not os.environ.get("TORCHMIX_NEEDS_BROWSER"), "Chromium is not installed"
        pytest.skip("the report's page is not tested, as Chromium is not installed")
    model, x, texts = fitted
    path = torchmix.report(model, x, tmp_path / "r.html", texts, title="<i>Q</i>", max_points=200)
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
    expect(page.locator("#overview")).to_contain_text("a sample of 200 rows")
    expect(sizes).to_have_text(["90", "70", "50", "30"])
    page.click("th.size button")
    expect(sizes).to_have_text(["30", "50", "70", "90"])

    page.fill("#search", "بطاقتي")
    expect(sizes).to_have_text(["50"])
    page.fill("#search", "")
    for place, text in enumerate(TEXTS[::-1]):
        sizes.nth(place).click()
        assert set(rows.all_text_contents()) == {text}
    assert page.locator("main b, main img, main script").count() == 0

    page.locator("#level").fill("2")
    expect(sizes).to_have_count(2)
    assert sum(map(int, sizes.all_text_contents())) == 240

    page.locator("#level").fill("4")
    x, y = page.evaluate("""() => {
        const map = document.getElementById("map"), box = map.getBoundingClientRect();
        const [x, y] = data.points.map((values) => values[data.labels.indexOf(1)]);
        return [box.left + map._fullLayout.xaxis.d2p(x), box.top + map._fullLayout.yaxis.d2p(y)];
    }""")
    page.mouse.move(x - 1, y)
    page.mouse.move(x, y, steps=3)
    expect(page.locator("#tooltip")).to_contain_text(TEXTS[1])
    page.mouse.click(x, y)
    expect(rows.first).to_have_text(TEXTS[1])

    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 375")


def test_a_failure_leaves_the_old_file_and_long_texts_are_cut(fitted, tmp_path):
    (model, x, texts), path = fitted, tmp_path / "report.html"
    before = torchmix.report(model, x, path).read_bytes()
    with pytest.raises(ValueError, match="each of the 240 rows"):
        torchmix.report(model, x, path, texts[1:])
    assert path.read_bytes() == before and [*tmp_path.iterdir()] == [path]
    long = torchmix.report(model, x, path, ["<\ud800" * 20_000] * len(x))
    assert long.stat().st_size < len(before) + 2500 * len(x)
