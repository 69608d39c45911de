"""The pages in headless Chromium."""

import re
from dataclasses import replace

from playwright.sync_api import expect

from pipeline.stages.cascades.waiting import Held
from tests.dashboard.records import alert, record
from tests.dashboard.site import MARKUP, SLASHES
from tests.stages.cascades.streams import burst, worded


def test_an_awkward_id_stays_text_and_has_an_address_of_its_own(page, filled):
    page.goto(filled.url)
    for name, shown in ((MARKUP, MARKUP), ("..", ".."), (SLASHES, "3kxyz · did:plc:abc123")):
        page.get_by_role("link", name="Posts", exact=True).click()
        page.locator("tbody").get_by_text(shown, exact=True).click()
        page.reload()
        expect(page.locator("h1")).to_have_text(name)
        expect(page.locator(".chart svg")).to_have_count(5)
        assert page.locator("main img, main script").count() == 0
    expect(page.get_by_text("Open the post")).to_have_attribute(
        "href", "https://bsky.app/profile/did:plc:abc123/post/3kxyz"
    )
    expect(page.locator(".tile .value").first).to_have_text("60")


def test_every_page_fits_a_phone_and_draws_only_numbers(page, filled):
    page.set_viewport_size({"width": 360, "height": 740})
    for path, text in (
        ("", "small-1"),
        ("alerts", "<b>big</b>"),
        ("topics", "No hashtags"),
        ("accuracy", "Model: untrained"),
        ("pipeline", f"not JSON: {MARKUP}"),
        ("cascades/done", "events are not kept"),
        ("cascades/rebuilt", "led to the most"),
        ("cascades/nobody%", "No forecast for this cascade"),
    ):
        page.goto(filled.url + path)
        expect(page.locator("main")).to_contain_text(text)
        assert not re.search("NaN|undefined|Infinity|null", page.inner_html("body")), path
        boxes = "[...document.querySelectorAll('html, .scroll')]"
        assert page.evaluate(f"{boxes}.every((e) => e.scrollWidth <= e.clientWidth)"), path


def test_the_keyboard_pages_searches_opens_a_cascade_and_reads_a_chart(page, filled):
    page.goto(filled.url)
    page.get_by_role("link", name="Next").press("Enter")
    expect(page.locator(".pager")).to_contain_text("26–36 of 36")
    page.keyboard.type("/BSKY")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(SLASHES)
    page.locator(".chart").first.press("ArrowRight")
    expect(page.locator(".legend").first).to_have_text("0 s: 1 seen")
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("BSKY")


def test_the_theme_follows_the_system_until_one_is_chosen(page, filled):
    page.goto(filled.url)
    expect(page.locator("body")).to_have_css("background-color", light := "rgb(244, 245, 248)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).not_to_have_css("background-color", light)
    page.get_by_label("Switch between light and dark").click()
    page.reload()
    expect(page.locator("body")).to_have_css("background-color", light)


def test_an_open_page_follows_the_stream_through_every_state(page, site):
    site.settings = replace(site.settings, token="sesame")
    site.start()
    page.goto(site.url.replace("//", "//me:sesame@"))
    main, state, names = page.locator("main"), page.locator("#state"), page.locator("tbody a")
    expect(main).to_contain_text("No worker has run yet")
    site.publish("predictions", [])
    expect(main).to_contain_text("No forecasts yet")
    expect(state).to_have_text("No worker")
    site.work(burst("first", 0, 10))
    names.first.focus()
    site.publish("predictions", [second := record("second", 1e6)])
    site.publish("alerts", [alert(second)])
    expect(names).to_have_text(["second", "first"])
    expect(names.last).to_be_focused()
    expect(page).to_have_title(re.compile(r"^\(1\) "))

    page.get_by_role("button", name="Pause").click()
    site.publish("predictions", [third := record("third", 1e5)])
    site.publish("alerts", [alert(third)])
    expect(page).to_have_title(re.compile(r"^\(2\) "))
    assert names.count() == 2
    page.get_by_role("button", name="Resume").click()
    expect(names).to_have_count(3)

    site.stop()
    expect(state).to_have_text("Disconnected")
    assert names.count() == 3
    site.publish("predictions", [record("fourth", 1e4)])
    site.start()
    expect(names).to_have_text(["second", "third", "fourth", "first"])
    site.kafka.process.kill()
    site.kafka.process.wait()
    site.redis.process.kill()
    expect(page.locator("#notices")).to_contain_text(re.compile("Kafka is away.*Redis is away"))
    names.last.click()
    expect(main).to_contain_text("Redis, which does not answer")


def test_posts_lead_stay_text_and_are_found_by_word_topic_and_draft_rule(page, site):
    events = worded(burst("1", 0, 40), f"{MARKUP} #fox", MARKUP)
    site.work(events + worded(burst("2", 0, 9), "שלום עולם 👩‍👩‍👧", "bo", "he"), internal=True)
    site.start()
    page.goto(site.url)
    rows = page.locator(".ranking tbody tr")
    expect(rows).to_have_count(2)
    page.get_by_label("Language").select_option(label="Hebrew")
    page.reload()
    expect(rows).to_have_count(1)
    assert rows.locator("a.id").evaluate("e => getComputedStyle(e).direction") == "rtl"
    with page.expect_download() as download:
        page.get_by_text("Export 1 post").click()
    assert len(download.value.path().read_text("utf-8-sig").splitlines()) == 2
    page.get_by_role("link", name="Topics").click()
    page.get_by_role("link", name="#fox", exact=True).click()
    expect(rows).to_have_count(1)
    rows.locator("a.id").click()
    expect(page.locator("blockquote")).to_have_text(f"{MARKUP} #fox")
    expect(page.locator("main")).to_contain_text(re.compile(r"@fan\d"))
    assert page.locator("main img, main script").count() == 0
    page.goto(f"{site.url}alerts?try=text contains 'עולם'")
    # A trial runs at low priority, so beside other tests it can get a twentieth of a core.
    expect(page.locator(".trial .feed a")).to_have_text("שלום עולם 👩‍👩‍👧", timeout=240_000)
    page.get_by_label("Rule", exact=True).press_sequentially(" or")
    expect(page.locator(".trial .feed")).to_have_count(0)


def test_a_posts_page_has_its_links_likes_and_the_reposts_that_others_came_through(page, site):
    ids = [f"at://did:plc:fan{n}/app.bsky.feed.repost/1" for n in range(8)]
    card = {"links": "https://example.com/a javascript:x", "link_title": MARKUP}
    events = [Held("a", 0.0, event_id="a", original=True, **card)]
    events += [Held("a", 0.5, root_time=0.0, likes=70, reactions_only=True)]
    events += [
        Held("a", 1.0 + n, event_id=one, original=False, via=ids[1] if n > 3 else None)
        for n, one in enumerate(ids)
    ]
    site.work(events)
    site.start()
    page.goto(f"{site.url}cascades/a")
    expect(page.locator("blockquote b")).to_have_text(MARKUP)
    expect(page.locator("blockquote a")).to_have_attribute("href", "https://example.com/a")
    expect(page.locator(".reactions")).to_contain_text("Likes 70")
    expect(page.locator("main")).to_contain_text("50% of the reposts came through another")
    expect(page.locator("td", has_text="did:plc:fan1").get_by_text("profile")).to_have_attribute(
        "href", "https://bsky.app/profile/did:plc:fan1"
    )
