"""Looking back at a log in headless Chromium."""

import random
import re

from playwright.sync_api import expect

from pipeline.dashboard import spelling
from tests.dashboard.log_site import START
from tests.dashboard.site import MARKUP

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
        (f"stories?at={MOMENT}", "What came of it"),
        (f"?at={START - 60}", "No post had a forecast at this moment"),
        ("?at=soon", "neither epoch seconds nor ISO 8601"),
    ):
        page.goto(log_site.url + path)
        expect(page.locator("main")).to_contain_text(text)
        assert not re.search("NaN|undefined|Infinity|null|Redis", page.inner_html("body")), path
        boxes = "[...document.querySelectorAll('html, .scroll')]"
        assert page.evaluate(f"{boxes}.every((e) => e.scrollWidth <= e.clientWidth)"), path


def test_an_alert_is_explained_the_morning_after_and_saved_as_a_report(page, log_site, tmp_path):
    page.goto(f"{log_site.url}?q=onerror&state=closed&sort=size")
    row = page.locator(".ranking tbody tr").first
    size = row.locator(".strong .main").inner_text()
    page.get_by_role("button", name="Report").click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Save the report").click()
    download.value.save_as(saved := tmp_path / "report.html")
    row.locator("a.id").click()
    expect(page.locator(".reasons dd")).to_have_count(4)
    reasons = page.locator(".reasons dd").all_inner_texts()
    then = re.search(r"forecast.* was ([\d,]+) \(", page.locator("[data-key=why] p").inner_text())
    page.get_by_text("See it as it stood then").click()
    expect(page.locator(".card.later b")).to_have_text(size)
    expect(page.locator(".tile.accent .value")).to_have_text(then[1])

    page.goto("about:blank")
    page.set_content(saved.read_text())
    expect(page.locator("#posts .strong .main").first).to_have_text(size)
    expect(page.locator("blockquote").first).to_contain_text(MARKUP)
    assert all(line in page.locator("article").first.inner_text() for line in reasons)
    assert page.locator("script, img, link, [src]").count() == 0


def test_the_server_spells_numbers_as_the_pages_do(page, log_site):
    rng = random.Random(0)
    numbers = [0, 0.004, 0.125, 0.5, 0.996, 1, 2.5, 59.5, 4500, 86399, 9_999_999.5, 999_500_000]
    numbers += [round(10 ** rng.uniform(-2, 12), rng.choice([0, 1, 6])) for _ in range(300)]
    page.goto(log_site.url)
    spell = "async ([name, all]) => all.map((await import('/static/format.js'))[name])"
    for name in ("count", "short", "span", "percent"):
        own = [n for n in numbers if n <= (1 if name == "percent" else 1e12)]
        assert [*map(getattr(spelling, name), own)] == page.evaluate(spell, [name, own]), name
