"""Why a forecast is what it is."""

from contextlib import closing

import pytest

from pipeline.dashboard.reasons import explain
from pipeline.dashboard.state import DashboardState
from pipeline.schema.records import Reactions
from pipeline.settings.declared import Settings
from tests.dashboard.log_site import invented
from tests.dashboard.records import alert, encoded, record

RISING = [
    record("it", 30, 450, observed=9),
    record("it", 40, 540, observed=14),
    record("it", 90, 600, observed=18, n_star=0.75, model="learned-1"),
]


def peers(closed=True, **more):
    """Twenty had 10 to 29 events at 10 minutes, and were forecast 40 (32-60). They reached 40 but
    for every fourth, which reached 80."""
    made = []
    for n in range(20):
        end, kind = 80 if n % 4 == 0 else 40, "final" if closed else "running"
        name = f"peer-{n}{more}"
        made.append(record(name, 40, 590, observed=10 + n, **more))
        made.append(record(name, end, 3600, kind, end, **more))
    return made


def explained(records, alerts=()):
    with closing(DashboardState(Settings())) as state:
        state.cascades.add(encoded(records))
        state.alerts.add(encoded(alerts))
        return explain(state, state.cascades.find("it"), None)


def test_a_post_is_set_against_whole_posts_of_its_own_stream_that_reached_its_age():
    others = [*peers(flags=["partial"]), *peers(platform="x"), *peers(polled_at=0.0)]
    young = record("young", 9, 3600, born=3300)
    reasons = explained([*RISING, *peers(), *others, young])
    assert reasons.lead == "Its latest forecast was 90 (72–135), at the age of 10 min."
    assert reasons.lines["pace"] == (
        "It had 18 events, ahead of 40% of 20 other listed posts at that age. Their median was 20. "
        "It had gained 9 in the last 2 min, faster than its average pace."
    )
    assert reasons.lines["change"] == (
        "In the 1 min before this forecast, 4 events came. The fit's n* went from 0.50 to 0.75. "
        "A newer model took over. The forecast rose from 40 to 90."
    )
    assert reasons.lines["record"] == (
        "For 20 closed posts of a similar age and count, the median error was 0%, against 59% for "
        "assuming no more growth. The 80% range held 75% of them."
    )


@pytest.mark.parametrize(
    ("others", "line", "said"),
    [
        ([], "pace", "Too few other posts have reached that age"),
        (peers(closed=False), "record", "Of 20 that are still open, 25% have already outgrown"),
        ([record("it", 90, 700, observed=18, flags=["partial"])], "pace", "is not compared"),
        ([record("it", 60, 3600, "checkpoint", 18)], "change", "no event came"),
    ],
)
def test_it_says_what_is_not_known(others, line, said):
    assert said in explained([*RISING, *others]).lines[line]


def test_a_closed_post_explains_the_forecast_of_its_first_alert():
    records = [*RISING, record("it", 50, 3600, "final", 50)]
    reasons = explained(records, [alert(RISING[1], "first"), alert(RISING[2], "second")])
    assert (reasons.time, reasons.lead[:51]) == (
        540,
        "The forecast that raised its first alert was 40 (32",
    )
    assert reasons.lines["change"].endswith("5 events came. The forecast rose from 30 to 40.")


def test_a_polled_post_is_explained_by_its_polls():
    first = record("it", 30, 400, observed=22, polled_at=400.0)
    last = record("it", 25, 600, observed=20, polled_at=480.0, reactions=Reactions(replies=7))
    lines = explained([first, last, *peers(polled_at=0.0), *peers()]).lines
    assert lines["pace"].startswith("It had a count of 20, ahead of 50% of 20 other")
    assert lines["reach"].endswith("replies, of which it had 7. The last poll was then 2 min old.")
    assert "its count fell from 22 to 20" in lines["change"]


def test_reach_names_the_drivers_of_the_posts_page(log_site):
    original, first, *_ = log_site.get("api/events/p1")["drivers"]
    (row,) = (row for row in invented() if row.get("event_id") == "p1")
    said = log_site.get("api/why/p1")["lines"]["reach"]
    assert said.startswith(f"Its author had {row['followers']:,.0f} followers. By the platform's")
    assert f"\u2068@{first['author']}\u2069 ({first['followers']:,.0f} followers)" in said
    assert original["followers"] == row["followers"]
    assert log_site.fetch("api/why/nobody")[0] == 404
