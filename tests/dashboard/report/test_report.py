"""Reports, from the route and from `hawkes report`."""

import re
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.errors import UserError
from tests.dashboard.log_site import FLAGS, START

FILTER = f"watchlist=weather&since={START + 600}"


def parsed(html):
    return ElementTree.fromstring(
        re.sub(r"<!doctype html>|<meta [^>]*>|<style>.*</style>", "", html, flags=re.S)
    )


def cells(report, section, table=0):
    """Return each row's cells, less the small print under them."""
    rows = report.findall(f".//section[@id='{section}']//tbody")[table]
    main = [[(cell.findall("span[@class='main']") or [cell])[0] for cell in row] for row in rows]
    return [["".join(cell.itertext()) for cell in row] for row in main]


def run(*arguments):
    return CliRunner().invoke(app, ["report", *arguments], catch_exceptions=False)


@pytest.mark.parametrize("at", ["", f"&at={START + 5000}"])
def test_its_numbers_are_those_of_the_pages(log_site, at):
    report = parsed(log_site.fetch(f"api/report?{FILTER}{at}")[1])
    page = log_site.get(f"api/cascades?{FILTER}{at}")
    posts = sorted(page["cascades"], key=lambda one: -one["final_size"])
    ids = {one["cascade_id"] for one in posts}
    alerts = [one for one in log_site.get(f"api/alerts?{at}")["alerts"] if one["cascade_id"] in ids]
    sums = [len(posts), sum(one["observed"] for one in posts), len(alerts)]
    assert [one.text for one in report.iter("dd")] == [f"{n:,}" for n in sums]
    assert min(sums) > 1
    for row, post in zip(cells(report, "posts"), posts[:6], strict=True):
        later = [f"{page['later'][post['cascade_id']]['observed']:,}"] if at else []
        figures = [f"{post[name]:,.0f}" for name in ("observed", "final_size")]
        assert row[1:] == [post["post"]["text"], *figures, *later]
    assert [row[1] for row in cells(report, "alerts", 1)] == [str(a["observed"]) for a in alerts]
    stories = log_site.get(f"api/stories?{FILTER}{at}&sort=size")["stories"]
    figures = [
        [one["label"], f"{one['observed']:,}", f"{one['final_size']:,.0f}"] for one in stories
    ]
    assert [[row[0], *row[2:4]] for row in cells(report, "stories")] == figures[:5]
    told = "".join(report.find(".//article").itertext())
    lines = log_site.get(f"api/why/{posts[0]['cascade_id']}?{at}")["lines"]
    assert all(line in told for line in lines.values())


def test_the_rules_records_and_each_alerts_verdict_agree_with_the_alerts_page(log_site):
    report, rules = parsed(log_site.fetch("api/report")[1]), log_site.get("api/rules")["rules"]
    fired = {row[0]: int(row[1]) for row in cells(report, "alerts")}
    assert fired == {one["rule"]: one["fired"] for one in rules if one["fired"]}
    said = [row[-1] for row in cells(report, "alerts", 1)]
    words = {"false": "none", "open": "open", "already": "too late"}
    for name, word in words.items():
        assert said.count(word) == sum(one[name] for one in rules)
    assert sum(word not in words.values() for word in said) == sum(one["true"] for one in rules) > 0


def test_the_command_writes_the_same_report_from_a_log_and_from_a_dashboard(log_site, tmp_path):
    own, asked = tmp_path / "own.html", tmp_path / "asked.html"
    wanted = ["--search", "flood", "--since", "2023-11-14T23:30", "--time-zone", "Europe/Paris"]
    wanted += ["--at", "2023-11-15T00:50"]
    flags = [word for name, value in FLAGS.items() for word in (f"--{name}", value)]
    run(log_site.path, *flags, *wanted, "--output", str(own))
    run("--dashboard-url", log_site.url, *wanted, "--output", str(asked))
    assert own.read_text() == asked.read_text()
    assert "Posted from 14 Nov 2023, 23:30" in own.read_text()
    total = log_site.get("api/cascades?q=flood&since=2023-11-14T22:30Z&at=2023-11-14T23:50Z")[
        "total"
    ]
    assert next(parsed(own.read_text()).iter("dd")).text == str(total) != "0"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--watchlist nobody", "refused: there is no watchlist 'nobody'"),
        ("--since 2024-03-25 --until 2024-03-25", "give the next as --until"),
        ("--since 25/03/2024", "is no time"),
        ("--time-zone Mars", "--time-zone: 'Mars' is neither"),
        ("--complete", "need a log"),
    ],
)
def test_a_mistake_is_named_and_an_older_report_stays(log_site, tmp_path, flags, cause):
    (path := tmp_path / "report.html").write_text("older")
    with pytest.raises(UserError, match=cause):
        run("--dashboard-url", log_site.url, "--output", str(path), *flags.split())
    assert [one.read_text() for one in tmp_path.iterdir()] == ["older"]
