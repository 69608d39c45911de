"""Whole tasks on the Alerts page, in headless Chromium."""

from dataclasses import replace

from playwright.sync_api import expect

from pipeline.infra.redis.connection import connect
from pipeline.runtime.worker.live_rules import LiveRules
from pipeline.settings.loading import load_settings
from tests.dashboard.records import alert, record
from tests.dashboard.site import MARKUP


def press(page, name):
    page.get_by_role("button", name=name, exact=True).last.press("Enter")


def fill_in(page, name, text):
    page.keyboard.type(name)
    page.keyboard.press("Tab")
    page.keyboard.type(text)


def test_a_watchlist_and_a_rule_are_added_changed_paused_and_deleted(page, site):
    site.start()
    page.goto(f"{site.url}alerts")
    form, standing = page.get_by_role("dialog").last, page.locator("#standing")
    row = page.locator(".rules tbody tr", has_text="ours")
    expect(standing).to_contain_text("No worker is judging")
    with connect(site.settings) as client:
        worker = LiveRules(site.settings, client)

        def judged():
            worker.refresh(judges=True)
            return {rule.name: rule.text for rule in worker.current.rules}

        press(page, "Add a watchlist")
        fill_in(page, "brands", "acme\n\n#fail j/k")
        press(page, "Save")
        expect(page.locator(".watchlists")).to_contain_text("2 entries, used by no rule")
        press(page, "Add a rule")
        fill_in(page, "ours", "text contains brnds\n")
        expect(form.get_by_role("alert")).to_contain_text("the watchlists are brands")
        judged()
        form.get_by_label("Rule").fill(f"text contains brands or author == '{MARKUP}'")
        page.keyboard.press("Enter")
        expect(row).to_contain_text("Not in force yet")
        expect(row).to_contain_text(MARKUP)
        expect(page.get_by_role("button", name="Add a rule")).to_be_focused()
        assert "ours" in judged() and worker.current.watchlists["brands"] == ("acme", "#fail j/k")
        expect(standing).to_have_text("Revision 2 is in force.")

        press(page, "Pause ours")
        expect(row).to_contain_text("Pausing")
        assert "ours" not in judged()
        expect(row).to_contain_text("Paused")
        page.keyboard.press("Enter")  # The focus is still on that button.
        expect(row).to_contain_text("Not in force yet")

        press(page, "Edit ours")
        assert site.send("PUT", "api/rules/ours", {"rule": "text contains brands"})[0] == 200
        press(page, "Save")
        expect(form.get_by_role("alert")).to_contain_text("has been changed since you read it")
        page.keyboard.press("Escape")
        expect(row).not_to_contain_text(MARKUP)
        press(page, "Edit the watchlist brands")
        expect(form.get_by_label("Entries")).to_have_value("acme\n#fail j/k")
        for _ in range(2):
            press(page, "Delete")
        expect(form.get_by_role("alert")).to_contain_text("first change or delete ours")
        for _ in range(2):
            press(page, "Cancel")
        press(page, "Edit ours")
        for _ in range(2):
            press(page, "Delete")
        expect(row).to_have_count(0)
        assert [*judged()] == ["viral"]
    press(page, "View viral")
    expect(form).to_contain_text("--alerts none")
    expect(form.get_by_role("button", name="Save")).to_have_count(0)
    assert page.locator("main img, main script").count() == 0


def test_on_a_phone_a_reader_sees_what_is_wrong_and_edits_with_the_token(page, site):
    site.settings = replace(site.settings, token="read", edit_token="write")
    site.start()
    with connect(site.settings) as client:
        LiveRules(load_settings({"watchlists": '{"staff": ["ann"]}'}), client)
        body, token = {"rule": "author in staff at once"}, {"Authorization": "Bearer write"}
        assert site.send("PUT", "api/rules/theirs", body, **token)[0] == 200
        LiveRules(site.settings, client).refresh(judges=True)
    bare = record("post", 4321.0, flags=["no-forecast"])
    site.publish("alerts", [alert(bare, "theirs", rule_text='author in ["bo"] at once')])
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{site.url.replace('//', '//me:read@')}alerts")
    row, form = page.locator(".rules tbody tr").last, page.get_by_role("dialog")
    expect(row).to_contain_text("There is no watchlist 'staff'")
    raised = page.locator(".raised tbody tr")
    expect(raised.locator("small.code:visible")).to_have_text('author in ["bo"] at once')
    expect(raised).not_to_contain_text("4,321")
    assert row.locator("td").first.bounding_box()["width"] > 250
    boxes = "[...document.querySelectorAll('html, .scroll')]"
    assert page.evaluate(f"{boxes}.every((e) => e.scrollWidth <= e.clientWidth)")

    press(page, "Pause theirs")
    form.get_by_label("Edit token").fill("read")
    page.keyboard.press("Enter")
    expect(form.get_by_role("alert")).to_have_text("That is not the edit token.")
    page.keyboard.type("write\n")
    expect(row.get_by_role("button", name="Resume")).to_be_visible()
    page.reload()
    press(page, "Edit theirs")
    form.get_by_label("Rule").fill('author == "ann"')
    page.keyboard.press("Enter")
    expect(row).not_to_contain_text("no watchlist")
