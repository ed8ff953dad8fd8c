"""The page in real, headless Chromium."""

import shutil

import numpy as np
import pytest

import balweights as bw
from tests.support import assert_weights, survey

approx = pytest.approx
CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="There is no chromium on PATH.")


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a result's report. The test fails if the page complains, opens a dialog or asks for anything."""
    page, trouble, opened = browser.new_page(offline=True), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: trouble.append(str(what)))
    page.on("request", lambda request: request.url.startswith(tuple(opened)) or trouble.append(request.url))

    def visit(result, anchor=""):
        opened.append(result.report(tmp_path / f"{len(opened)}.html").as_uri())
        page.goto(opened[-1] + anchor)
        return page

    yield visit
    page.close()
    assert not trouble


def text(page, name):
    return page.text_content(f"[data-text={name}]")


def figure(page, name):
    return float(text(page, name).replace(",", ""))


def attribute(page, selector, name):
    return np.array(page.eval_on_selector_all(selector, f"all => all.map(e => +e.getAttribute('{name}'))"))


def names(page, chart):
    return page.eval_on_selector_all(f"#{chart} .name", "all => all.map(e => e.lastChild.textContent)")


def assert_drawn_to_scale(pixels, values):
    assert np.polyval(np.polyfit(values, pixels, 1), values) == approx(pixels, abs=0.01) and np.ptp(pixels) > 9


def test_slider_shows_each_row_of_the_table(visit, curve, people):
    page, table, marks = visit(curve), curve.table.query("feasible"), []
    page.focus("input[type=range]")
    for _, row in table.iterrows():
        fit = curve.at(row["delta"])
        shown = {"value": "delta", "estimate0": "estimate"} | {
            n: n for n in ("ess", "cv", "max_imbalance", "max_weight")
        }
        assert [figure(page, name) for name in shown] == approx(row[list(shown.values())].tolist(), rel=5e-4)
        assert text(page, "estimate0_note") == f"{row['lower']:.4g} to {row['upper']:.4g}"
        marks.append(
            [attribute(page, f"#{c} .marker", a)[0] for c, a in [("curve", "cx"), ("curve", "cy"), ("estimate", "cy")]]
        )

        balance = fit.balance.loc[names(page, "balance")]
        pixels = np.append(*(attribute(page, f"#balance .chart .{when}", "cx") for when in ("before", "after")))
        assert_drawn_to_scale(pixels, np.append(balance["imbalance_before"], balance["imbalance"]))
        prices = [float(price) for price in page.locator(".price").all_text_contents()]
        assert prices == approx(fit.prices["shadow_price"][names(page, "prices")].tolist(), rel=5e-3)
        counts = np.histogram(fit.weights[people["qsmk"] == 0], page.evaluate("data.edges"))[0]
        assert attribute(page, "#weights .bar", "data-count").tolist() == counts[counts > 0].tolist()

        scope = {"bw": bw, "data": people}
        exec(text(page, "python"), scope)
        assert_weights(scope["fit"], fit, 1e-7)
        assert f"delta = {row['delta']}\nbounds = [0.6, 1.7]" in text(page, "recipe")
        page.keyboard.press("ArrowRight")
    for pixels, column in zip(np.transpose(marks), ("delta", "cv", "estimate"), strict=True):
        assert_drawn_to_scale(pixels, table[column])
    assert "No weights were found with δ at 0." in page.text_content("header")


def test_a_link_and_a_click_choose_the_point(visit, curve):
    page = visit(curve, "#delta=0.14")
    assert figure(page, "value") == 0.15
    page.locator("#curve .dot").nth(1).click(force=True)
    assert figure(page, "value") == 0.1 and page.url.endswith("#delta=0.1")
    page.click("#terms summary")
    cells = page.locator("#terms tbody tr").first.locator("td")
    cells.first.wait_for()
    expected = curve.at(0.1).balance.loc["age", ["target", "before", "after", "imbalance_before", "imbalance", "delta"]]
    assert [float(cell) for cell in cells.all_text_contents()] == approx(expected.tolist(), rel=5e-4)


def test_names_stay_text(visit, hostile):
    curve, data = hostile
    page = visit(curve)
    assert set(names(page, "prices")) == set(data.columns[:6])
    assert set(names(page, "balance")) == set(curve.at(0).balance.index)
    assert data.columns[0] in page.text_content("header") and data.columns[-1] in page.text_content("#estimate h2")
    assert page.locator("script").count() == 2 and not page.locator("img, b, i").count()
    scope = {"bw": bw, "data": data}
    exec(text(page, "python"), scope)
    assert_weights(scope["fit"], curve.at(0), 1e-7)


def test_many_terms_on_a_phone_and_in_print(visit, wide):
    page = visit(wide)
    page.set_viewport_size({"width": 340, "height": 700})
    assert names(page, "balance")[-1] == "176 other terms"
    page.click("#balance button")
    assert len(names(page, "balance")) == 200
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("#terms tbody tr").count() == 200


@pytest.mark.filterwarnings("ignore::balweights.WeightingWarning")
def test_unusual_results_draw_cleanly(visit, study, edge):
    data = survey().assign(other=lambda rows: rows["z"].where(rows["b"] == 1))
    design = bw.Design(bw.objectives.ChiSquare(), bw.Balance(), bw.Bounds(0, 3))
    for result, expected in [
        (edge, "∞"),
        (bw.weigh(study, bw.Logistic()), "no constraints to price"),
        (bw.weigh(study, bw.SBW(np.inf)), "An imbalance above"),
        (bw.weigh(study, bw.GREG()), "negative"),
        (bw.weigh(bw.nonresponse(data, "x", observed=["seen", "other"]), bw.InformationProjection()), "every outcome"),
        (bw.tradeoff(study, design, deltas=[0.01], outcome="wt82_71"), "cannot take a scripted design"),
        (bw.tradeoff(study, bw.SBW(), deltas=[0, 0.1], terms=["age"]), "δ for age"),
        (bw.tradeoff(study, bw.SBW(), caps=[2, 3]), "--bounds 0 2"),
        (bw.tradeoff(study, bw.DBW(), deltas=[0, 0.001, 0.01, 0.1, 1]), "--ridge 0"),
    ]:
        page = visit(result)
        assert expected in page.inner_text("body") and "NaN" not in page.inner_html("main")
