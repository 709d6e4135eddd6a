"""A campaign's curves, the filters of the captures, and narrow windows."""

import pytest
from playwright.sync_api import expect

from testbed.client.campaigns import Campaigns
from tests.web.test_page import INK, click

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".scroll")]
    .filter((box) => box.scrollWidth > box.clientWidth).length"""


def test_curves_grow_captures_filter_and_tables_fit(page, testbed, tmp_path):
    campaigns = Campaigns(testbed.client)
    plan = {
        "name": "100% narrow",
        "receivers": ["joint", "conventional"],
        "order": "sequential",
        "interval_s": 3,
        "capture": {"packets": 8},
        "sweep": {"source_gain_relative_db": [-18, -9, 0], "added_cfo_hz": [0, "5 kHz"]},
        "stop": {"max_captures": 1},
    }
    click(page, "Campaigns")
    expect(page.locator("#campaigns .pager")).to_contain_text("Page 1")
    launched = campaigns.launch(plan)
    click(page.locator("#campaigns"), plan["name"])
    expect(page.locator("#campaign-facts")).to_contain_text(launched.id)
    expect(page.locator("#curves figure:not(.blank):visible")).to_have_count(3)
    early = page.locator("#curve-ber canvas").evaluate(INK)
    expect(page.locator("#campaign h2")).to_contain_text("done")
    page.wait_for_timeout(200)
    assert page.locator("#curve-ber canvas").evaluate(INK) > max(early, 200)
    expect(page.locator("#curve-keys")).to_contain_text("conventional · added_cfo_hz 5 kHz")

    def fits(name):
        for width in (1400, 900, 360):
            page.set_viewport_size({"width": width, "height": 1000})
            page.wait_for_timeout(200)
            page.screenshot(path=tmp_path / f"{name}-{width}.png", full_page=True)
            assert page.evaluate(OVERFLOWING) == 0, f"{name} at {width}"

    fits("campaign")
    click(page, "Its captures")
    rows, found = page.locator("#captures tbody tr"), page.locator("#filters [role=status]")
    expect(found).to_have_text("6 captures found")
    fits("captures")
    page.get_by_label("Find a capture").fill("% NARROW, point 4")
    expect(rows).to_have_count(1)
    page.get_by_label("Only this state").select_option("failed")
    expect(found).to_have_text("0 captures found")
    click(page, "Show all")
    expect(rows.nth(5)).to_be_visible()
    page.get_by_label("Find a capture").fill("1%narrow")  # % is no wildcard
    expect(found).to_have_text("0 captures found")

    entries = list(campaigns.entries(launched.id))
    without, added = (entry.results["joint"].measured.cfo_hz for entry in entries[-2:])
    assert added - without == pytest.approx(5e3, abs=100)
