import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect, sync_playwright

MARKUP = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    if program is None:
        assert not os.environ.get("CI"), "CI must install chromium"
        pytest.skip("there is no chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, report_of):
    """Open a prediction's report. Any error, dialog or request fails the test."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda m: m.type == "error" and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda r: r.url.endswith("/report.html") or faults.append(r.url))

    def open_(prediction, **others):
        page.goto(report_of(prediction, **others).as_uri())
        page.wait_for_selector("#range:not(:empty)")
        return page

    yield open_
    page.close()
    assert not faults


def drag(page, start, end):
    canvas = page.locator("canvas")
    canvas.hover(position={"x": start, "y": 100})
    page.mouse.down()
    canvas.hover(position={"x": end, "y": 100})
    page.mouse.up()


def test_the_hydrograph_zooms_and_tells_the_true_values(opened, prediction_of):
    prediction = prediction_of()
    page = opened(prediction)
    shown, whole = page.locator("#range"), "2001-01-01 to 2006-12-31"
    expect(shown).to_have_text(whole)
    picture = page.locator("canvas").screenshot()
    drag(page, 400, 450)
    expect(shown).to_have_text(re.compile(r"2003-\S+ to 2003-\S+"))
    assert page.locator("canvas").screenshot() != picture

    page.locator("canvas").hover(position={"x": 300, "y": 100})
    date, rest = page.locator("#readout").inner_text().split(":")
    observed, median, _, low, high = map(float, re.findall(r"[\d.]+", rest))
    step = prediction.sel(time=date)
    true = [step["observed"], *step["predictive_quantile"].sel(quantile=[0.5, 0.05, 0.95])]
    np.testing.assert_allclose([observed, median, low, high], true, rtol=6e-3)

    page.get_by_text("Show all").click()
    expect(shown).to_have_text(whole)
    page.get_by_text("Zoom in").click()
    page.get_by_text("Earlier").click()
    expect(shown).to_have_text("2001-01-01 to 2004-01-01")


def test_the_overview_sorts_and_shows_markup_as_text(opened, prediction_of):
    prediction = prediction_of(station=["b", MARKUP, "a", "unobserved"])
    prediction["observed"] += xr.DataArray([3, 1, 0, np.nan], dims="station")
    prediction.attrs |= {"command": MARKUP, "source": MARKUP, "warnings": f'["{MARKUP}"]'}
    page = opened(prediction)
    names = page.locator("#overview tbody th")
    expect(names).to_have_text(["b", MARKUP, "a", "unobserved"])
    expect(page.locator("#name")).to_have_text("b")
    for order in (["a", MARKUP, "b", "unobserved"], ["b", MARKUP, "a", "unobserved"]):
        page.get_by_role("button", name="Above (%)").click()
        expect(names).to_have_text(order)
    page.get_by_role("button", name="Name").click()
    expect(names).to_have_text([MARKUP, "a", "b", "unobserved"])
    page.get_by_role("button", name=MARKUP).click()
    expect(page.locator("#name")).to_have_text(MARKUP)
    expect(page.locator("#command")).to_have_text(MARKUP)
    page.get_by_role("button", name="unobserved").click()
    expect(page.locator("#problem")).to_contain_text("Nothing was verified")
    expect(page.locator("#range")).not_to_be_empty()


def test_a_forecast_has_a_hydrograph_for_each_lead_time_and_fits_a_phone(opened, forecast_files):
    page = opened(**forecast_files)
    expect(page.locator("#range")).to_have_text("2002-01-04 to 2003-12-30")
    page.locator("#lead").select_option("3 days")
    expect(page.locator("#range")).to_have_text("2002-01-06 to 2004-01-01")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_a_dot_on_the_map_opens_its_station(opened, prediction_of):
    prediction = prediction_of(xr.date_range("2001", periods=40), station=["a", "b"])
    prediction["observed"] += xr.DataArray([3, 0], dims="station")
    page = opened(prediction.assign_coords(lat=("station", [46, 47]), lon=("station", [7, 9])))
    page.locator("#maps circle", has_text="b").first.click()
    expect(page.locator("#name")).to_have_text("b")


@pytest.mark.parametrize(
    ("time", "levels", "shown"),
    [
        (xr.date_range("2001", periods=60, freq="MS"), [0.5], "2001-01-01 to 2005-12-01"),
        (xr.date_range("2001", periods=50, freq="h"), None, "2001-01-01 00:00 to 2001-01-03 01:00"),
        (xr.date_range("0850", periods=60, calendar="360_day"), None, "0850-01-01 to 0850-02-30"),
        (np.r_[-5:30, 2_000_000], [0.7, 0.99], "-5 to 2000000"),
        (xr.date_range("2001", periods=1), None, "2001-01-01 to 2001-01-01"),
    ],
    ids=["monthly", "hourly", "360_day", "undated", "one step"],
)
def test_any_time_axis_is_drawn(opened, prediction_of, time, levels, shown):
    page = opened(prediction_of(time, levels=levels))
    expect(page.locator("#range")).to_have_text(shown)
    page.locator("#log").check()
    drag(page, 200, 500)
