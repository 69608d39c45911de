"""Groups and accounts, from a log through all stages to the API and the pages."""

import re

import pytest
from playwright.sync_api import expect

from pipeline.connectors.delivery.messages import alert_message, read_alert
from tests.dashboard.log_site import START, LogSite, written
from tests.dashboard.records import encoded
from tests.dashboard.site import MARKUP

MEMBERS = [MARKUP, "..", "Ann", "bo"]


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    """Four accounts repost four posts. The last post also has six reposts by others."""
    rows = []
    for number in range(4):
        post, born = {"cascade_id": f"p{number}"}, START + 600 * number
        rows.append(post | {"time": born, "author": "desk", "text": "Buy", "original": True})
        rows += (post | {"time": born + 5 * n + 5, "author": a} for n, a in enumerate(MEMBERS))
    rows += (post | {"time": born + 30 + n, "author": f"passer{n}"} for n in range(6))
    rows.append({"cascade_id": "later", "time": born + 700, "author": "desk", "original": True})
    path = written(tmp_path_factory.mktemp("groups") / "log.jsonl", rows)
    with LogSite(path, alerts="big: observed >= 11; staged: group_share > 0.9") as site:
        yield site


def test_a_post_and_its_alert_give_one_share(staged):
    post = staged.get("api/cascades/p3")
    assert {one["rule"]: one["group_share"] for one in post["alerts"]} == {"big": 0.4, "staged": 1}
    assert post["group_share"] == 0.4 and post["groups"] == staged.get("api/groups")["groups"]
    message = alert_message(*read_alert(encoded(post["alerts"])[0]), "")
    assert "40% of its reposts came from accounts that repeatedly share" in message.figures
    assert staged.fetch("api/groups/none")[0] == staged.fetch("api/accounts/nobody")[0] == 404


def test_an_alert_leads_to_the_evidence_and_on_to_an_account(page, staged):
    page.set_viewport_size({"width": 360, "height": 740})

    def shows(text):
        expect(page.locator("main")).to_contain_text(text)
        assert page.locator("main img, main script").count() == 0
        assert not re.search("NaN|undefined|Infinity|null", page.inner_html("body"))
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.goto(staged.url + "alerts")
    page.get_by_text("40% from groups").click()
    shows("40% of its reposts came from groups")
    page.get_by_role("link", name="and 1 more").click()
    shows("A group of 4 accounts")
    expect(page.locator(".network path")).to_have_count(6)
    page.locator("summary").first.click()
    expect(page.locator(".evidence tbody tr").nth(3)).to_have_text("@bo15 s5 s")
    page.locator(".network a", has_text="@..").locator("circle").click()
    shows("Shares together with others")
    expect(page.locator("h1")).to_have_text("@..")
    expect(page.locator(".tile .value")).to_have_text(["0", "4"])
    page.goto(staged.url + "groups")
    shows(MARKUP)
    for path in ("groups?q=PASSER3", "?q=@passer3"):
        page.goto(staged.url + path)
        page.get_by_role("link", name="@passer3").click()
        expect(page.locator(".tile .value")).to_have_text(["0", "1"])
    page.get_by_role("link", name="@desk").click()
    expect(page.locator(".tile .value")).to_have_text(["5", "0"])
