"""Looking back at a log in headless Chromium."""

import re

from playwright.sync_api import expect

from tests.dashboard.log_site import START

MOMENT = "2023-11-14T23:00:00Z"


def test_a_log_is_rewound_to_a_moment_that_its_links_keep(page, log_site):
    then = log_site.get(f"api/cascades?at={MOMENT}&sort=rising")
    first, rows = then["cascades"][0], page.locator(".ranking tbody tr")
    ended = then["later"][first["cascade_id"]]["observed"]
    page.goto(log_site.url)
    expect(page.locator("#state")).to_have_text("Log")
    local = page.evaluate(f"new Date('{MOMENT}').toLocaleString('sv')")
    page.locator("#moment").fill(local[:16].replace(" ", "T"))
    expect(page).to_have_url(f"{log_site.url}?at={MOMENT}")
    expect(rows).to_have_count(then["total"])
    expect(rows.first.locator(".later .main")).to_have_text(str(ended))
    rows.first.locator("a").click()
    page.reload()
    expect(page.locator(".tile.accent .value")).to_have_text(f"{first['final_size']:,.0f}")
    expect(page.locator(".card.later b")).to_have_text(str(ended))
    page.get_by_role("link", name="Alerts", exact=True).click()
    raised = log_site.get(f"api/alerts?at={MOMENT}")["total"]
    expect(page.locator(".raised tbody tr")).to_have_count(raised)
    page.get_by_role("button", name="1 min later").click()
    expect(page).to_have_url(re.compile("alerts.at=2023-11-14T23:01:00Z"))
    page.goto(f"{log_site.url}pipeline?at={MOMENT}")
    expect(page.locator("main")).to_contain_text("This page cannot be rewound")
    page.locator("main").get_by_text("Go to the end of the log").click()
    expect(page.locator("main")).to_contain_text("dropped as repeats")


def test_every_page_of_a_log_fits_a_phone_and_speaks_of_no_outage(page, log_site):
    page.set_viewport_size({"width": 360, "height": 740})
    for path, text in (
        ("alerts", "only shown here"),
        ("cascades/p1", "led to the most"),
        (f"?at={MOMENT}", "What came of it"),
        (f"alerts?at={MOMENT}", "What came of it"),
        (f"topics?at={MOMENT}", "#storm"),
        (f"?at={START - 60}", "No post had a forecast at this moment"),
        ("?at=soon", "neither epoch seconds nor ISO 8601"),
    ):
        page.goto(log_site.url + path)
        expect(page.locator("main")).to_contain_text(text)
        assert not re.search("NaN|undefined|Infinity|null|Redis", page.inner_html("body")), path
        boxes = "[...document.querySelectorAll('html, .scroll')]"
        assert page.evaluate(f"{boxes}.every((e) => e.scrollWidth <= e.clientWidth)"), path
