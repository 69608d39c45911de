"""Whole tasks in a browser, on a seeded stream whose true figures the test knows."""

import csv
import io
import random
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from playwright.sync_api import expect

from pipeline.rules.parsing import parse_rules
from tests.dashboard.records import encoded, record
from tests.dashboard.site import Site, until
from tests.stages.cascades.streams import SHORT, burst, worded

MIDNIGHT = 1_711_839_600  # In Paris, at the start of 31 March 2024, which had 23 hours.
LONG_RULE = "a_rule_with_a_long_name_that_has_no_place_to_break: observed >= 70 and age <= 600"


class Planted(NamedTuple):
    start: float
    size: int
    tag: str
    author: str
    lang: str


@pytest.fixture(scope="module")
def stream():
    """Sixty posts around a midnight. The earliest have closed, and the feed has gone quiet."""
    rng, events, posts = random.Random(25), [], {}
    for n in range(60):
        tag, lang = rng.choice(["rhône", "東京", "مطر"]), rng.choice(["en", "fr"])
        start, size = MIDNIGHT - 3000 + 80 * n, rng.randrange(5, 90)
        posts[f"p{n}"] = Planted(start, size, tag, author := f"writer{n % 7}", lang)
        text = f"News {n} #{rng.choice([tag, tag.upper()])}{rng.choice('🎉，،')}more"
        events += worded(burst(f"p{n}", start, size, seed=n), text, author, lang)
    with Site() as site:
        site.work(events, replace(SHORT, alerts=parse_rules(LONG_RULE)), internal=True)
        site.start()
        until(lambda: site.fetch("readyz")[0] == 200 and site.get("api/status")["horizon"])
        site.posts = posts
        yield site


def on_screen(page):
    """Return the id, the count and the forecast of each row of the list."""
    return page.locator(".ranking tbody tr").evaluate_all(
        """rows => rows.map(row => [row.dataset.key, ...["Seen", "Forecast"].map(name =>
        +row.querySelector(`[data-label=${name}] .main`).textContent.replaceAll(",", ""))])"""
    )


def exported(page, button):
    with page.expect_download() as download:
        page.get_by_text(button).click()
    rows = csv.DictReader(io.StringIO(download.value.path().read_text("utf-8-sig")))
    return [[r["cascade_id"], int(r["observed"]), float(r["final_size"])] for r in rows]


def test_a_topic_its_list_and_its_export_have_the_true_counts(page, stream):
    page.goto(f"{stream.url}topics")
    page.get_by_label("Language").select_option(label="French")
    for tag in ("rhône", "東京", "مطر"):
        own = {n: p for n, p in stream.posts.items() if (p.tag, p.lang) == (tag, "fr")}
        row = page.locator(f'tr[data-key="#{tag}"]')
        expect(row.locator("[data-label=Posts]")).to_have_text(str(len(own)))
        seen = int(row.locator("[data-label=Seen]").inner_text().replace(",", ""))
        row.get_by_role("link", name=f"#{tag}", exact=True).click()
        expect(page.locator(".ranking .pager")).to_contain_text(f"of {len(own)}")
        expect(page.get_by_label("Language")).to_have_value("fr")
        rows = on_screen(page)
        assert {name: count for name, count, _ in rows} == {n: p.size for n, p in own.items()}
        assert sum(count for _, count, _ in rows) == seen
        assert exported(page, f"Export {len(own)} posts") == rows
        page.go_back()


def test_a_quiet_post_and_a_closed_one_have_their_true_counts_and_named_drivers(page, stream):
    listed = stream.get("api/cascades?sort=observed")["cascades"]
    quiet = next(one for one in listed if one["forecast_from"] < one["observed"])
    closed = next(one for one in listed if one["kind"] == "final")
    for name in (quiet["cascade_id"], closed["cascade_id"]):
        page.goto(f"{stream.url}?q=news {name[1:]} ")
        size, row = str(stream.posts[name].size), page.locator(f'tr[data-key="{name}"]')
        expect(row.locator("[data-label=Seen] .main")).to_have_text(size)
        row.click()
        expect(page.locator("[data-label=Account]")).to_have_text([re.compile(r"^@fan\d+$")] * 6)
        expect(page.locator(".tile .value").first).to_have_text(size)


def test_overperformance_says_what_it_compares_with(page, stream):
    page.goto(f"{stream.url}?topic=@writer0&state=closed&sort=newest")
    expect(page.locator("tbody tr").last).to_contain_text(re.compile(r"× the usual, by their \d"))
    page.goto(f"{stream.url}cascades/p0?at={MIDNIGHT - 2950}")
    expect(page.locator(".heading")).to_contain_text("× a typical post here")


def test_a_link_with_a_day_shows_the_same_posts_in_another_time_zone(browser, stream):
    address, wanted = stream.url, sum(one.start >= MIDNIGHT for one in stream.posts.values())
    for zone, clock in (("Europe/Paris", "GMT+1"), ("America/Los_Angeles", "PDT")):
        with browser.new_context(timezone_id=zone, locale="en-US") as context:
            (page := context.new_page()).goto(address)
            if address == stream.url:
                page.get_by_label("Posted on").fill("2024-03-31")
            expect(page.locator(".pager")).to_contain_text(f"of {wanted}")
            expect(page.locator(".zone")).to_have_text("in Europe/Paris")
            expect(page.locator(".clock")).to_contain_text(clock)
            address = page.url
            bounds = "import('/static/days.js').then(m => m.dayBounds('2024-03-31', 'CET'))"
            assert page.evaluate(bounds) == {"since": MIDNIGHT, "until": MIDNIGHT + 23 * 3600}


def test_going_back_returns_to_the_same_row_and_the_same_search(page, stream):
    page.goto(f"{stream.url}?sort=newest&q=news&offset=25")
    link = page.locator(".ranking tbody a.id").nth(22)
    for back in (page.go_back, page.get_by_role("link", name="← Posts").click):
        link.scroll_into_view_if_needed()
        top = page.evaluate("scrollY")
        link.click()
        expect(page.locator("blockquote")).to_contain_text("News 12 ")
        back()
        expect(link).to_be_focused()
        assert page.evaluate("scrollY") == top > 500
    box = page.get_by_role("searchbox")
    page.get_by_role("link", name="Growth").click()
    box.fill("rhone")
    wanted = sum(one.tag == "rhône" for one in stream.posts.values())
    expect(page.locator(".pager")).to_contain_text(f"of {wanted}")
    page.go_back()
    expect(page.locator(".pager")).to_contain_text("26–50 of 60")
    expect(box).to_have_value("news")


def test_on_a_phone_a_posts_words_have_the_width_and_no_cell_overlaps_another(page, stream):
    page.set_viewport_size({"width": 360, "height": 740})
    for path in ("", "topics", "alerts"):
        page.goto(stream.url + path)
        assert page.locator("td.name a").first.bounding_box()["width"] > 300
        spilling = "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.outerHTML)"
        assert page.locator("html, .scroll, td").evaluate_all(spilling) == []
    page.goto(stream.url)
    assert page.locator("tbody tr").first.bounding_box()["y"] < 400
    page.get_by_role("button", name="Filters").click()
    page.get_by_label("State").select_option("closed")
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("closed.*final"))


def test_a_paused_list_exports_what_is_on_screen_or_else_says_that_it_gives_all(page, stream):
    async def change(function, *arguments):
        await stream.state.call(function, *arguments)

    page.goto(f"{stream.url}?sort=size")
    expect(page.locator(".pager")).to_contain_text("of 60")
    page.get_by_role("button", name="Pause").click()
    store, before = stream.state.cascades, on_screen(page)
    stream.run(change(store.add, encoded([record("new", 1e6)])))
    try:
        assert exported(page, "Export the 25 on screen") == on_screen(page) == before
        assert exported(page, "All, as they are now")[:26] == [["new", 5, 1e6], *before]
    finally:  # The other tests share the stream.
        stream.run(change(lambda: store._table.remove(np.array([*store.slots(["new"]).values()]))))
