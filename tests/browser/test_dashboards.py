"""A real laptop on a link that changes, and what Chromium then plots of it."""

import random
import time

import pytest
from playwright.sync_api import expect

from tests.demo.harness import eventually

LAPTOP, OTHER = "laptop-1", "laptop-2"
FRESH_WITHIN_S = 30

_READ_PLOT = """name => {
  const plot = document.querySelector(`[id^=plot-${name}] .js-plotly-plot`);
  return plot?.data && {data: plot.data, shapes: plot.layout.shapes ?? []};
}"""


def points(page, plot, series):
    drawn = page.evaluate(_READ_PLOT, plot) or {"data": []}
    traces = [trace for trace in drawn["data"] if trace["name"] == series]
    return [point for trace in traces for point in zip(trace["x"], trace["y"], strict=True)]


def band(page):
    drawn = page.evaluate(_READ_PLOT, "link")
    states = {trace["marker"]["color"]: trace["name"] for trace in drawn["data"]}
    return [states[shape["fillcolor"]] for shape in drawn["shapes"] if shape["y1"] < 1]


def near(value, wanted):
    return value == pytest.approx(wanted, rel=0.25)


def test_the_dashboards_plot_what_a_laptop_went_through(start_demo, page, log_in, inspect):
    demo = start_demo("--servers", 1)
    here, there = demo.mount(LAPTOP), demo.mount(OTHER)

    def send(name, size_bytes):
        (here / name).write_bytes(random.randbytes(size_bytes))
        demo.sync(LAPTOP)

    def shows_bandwidth(rate_bps):
        return any(near(y, rate_bps) for _, y in points(page, "link", "sending"))

    def open_board(name):
        page.get_by_role("navigation", name="Dashboards").get_by_role("link", name=name).click()
        expect(page.locator(".plots")).to_be_visible()

    log_in(demo)
    page.get_by_role("link", name="Dashboards").click()
    page.get_by_label("Laptop", exact=True).select_option(LAPTOP)
    page.get_by_role("button", name="Show").click()
    open_board("Bandwidth")
    assert f"device={LAPTOP}" in page.url

    demo.order("link", LAPTOP, "2M")
    send("shared", 600_000)
    eventually(lambda: shows_bandwidth(2e6), FRESH_WITHIN_S)
    demo.order("link", LAPTOP, "64k")
    send("slow", 40_000)
    eventually(lambda: shows_bandwidth(64e3), FRESH_WITHIN_S)

    demo.order("link", LAPTOP, "down")
    (here / "shared").write_text("offline")
    demo.sync(OTHER)
    (there / "shared").write_text("meanwhile")
    demo.sync(OTHER)
    eventually(lambda: demo.api(f"devices/{LAPTOP}")["state"] == "away")
    assert "reports are kept" in demo.venus(LAPTOP, "report", check=False).stderr
    demo.order("link", LAPTOP, "up")
    demo.sync(LAPTOP)
    send("fast", 2_000_000)
    deadline_s = time.monotonic() + FRESH_WITHIN_S

    def soon(condition):
        return eventually(condition, deadline_s - time.monotonic())

    soon(lambda: "disconnected" in band(page) and band(page)[-1] == "connected")
    assert band(page)[:3] == ["connected", "weak", "disconnected"], demo.api("telemetry/bandwidth")
    soon(lambda: demo.api(f"telemetry/chunks?device={LAPTOP}")["count"] >= 4)

    open_board("Reintegration")
    chunks = eventually(lambda: points(page, "sizes", "admitted"))
    for rate_bps, size_bytes in (2e6, 600_000), (64e3, 40_000):
        assert any(near(x, rate_bps) and near(y, size_bytes) for x, y in chunks), chunks
    assert len(b"offline") in [y for _, y in points(page, "backlog", f"{LAPTOP} on root")]

    open_board("Conflicts")
    assert eventually(lambda: points(page, "by-device", "content")) == [(1000 / 4, LAPTOP)]
    with page.expect_download() as download:
        page.locator("#plot-by-device").get_by_role("link", name="CSV").click()
    assert f"content,{LAPTOP},250.0" in download.value.path().read_text()

    for name in "Fleet", "Cache", "Servers":
        open_board(name)
        expect(page.locator(".plots .cartesianlayer").first).to_be_attached()
    inspect("dashboard")
