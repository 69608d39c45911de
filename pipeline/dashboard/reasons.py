"""Why a forecast is what it is, in a few sentences that a post's page and a report both show."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pipeline.dashboard.spelling import account, between, count, percent, plural, span
from pipeline.dashboard.state import DashboardState
from pipeline.dashboard.store import past_forecasts
from pipeline.dashboard.store.accuracy import scores
from pipeline.dashboard.store.cascade_queries import StoredCascade
from pipeline.dashboard.store.peers import Peers, peers_of
from pipeline.errors import UserError
from pipeline.forecasting.backtests.alerts import foretells
from pipeline.schema.records import Alert, Prediction

_FEWEST = 10  # Peers. Fewer say nothing of a stream.
_RECENT = 0.75  # Both kinds of model look at the last quarter of a post's age.
_PARTIAL = " Only posts that were seen whole count here, and this one was not."
_NAMED, _LEAST_SHARE = 2, 0.02

Events = dict[str, Any] | None
"""What `describe_events` gives."""


class Reasons(NamedTuple):
    time: float
    """The time of the forecast that is explained."""
    lead: str
    """This says which forecast that is."""
    lines: dict[str, str]
    """The sentences on its `pace`, `reach`, `change` and `record`."""


async def events_of(state: DashboardState, record: Prediction) -> Events:
    """Describe a cascade's events, or return None if they cannot be had."""
    if record.polled_at is None:
        with suppress(UserError):
            return await state.describe_events(record)
    return None


def explain(state: DashboardState, cascade: StoredCascade, events: Events) -> Reasons | None:
    """Explain an open post's latest forecast, or the one that mattered most to a closed post.

    Return None if none is kept. It must run on the stores' thread.
    """
    record, points = cascade.record, cascade.points
    points = points[points["kind"] != past_forecasts.FINAL]
    if not len(points):
        return None
    point, which = _chosen(record, points, state.alerts.of(record.cascade_id))
    age, observed = float(point["age"]), int(point["observed"])
    earlier = points[points["time"] < point["time"]]
    peers = peers_of(state.cascades, record, age, observed)
    middle, *ends = point[["final_size", "final_size_low", "final_size_high"]].item()
    size = f"{count(middle)} ({between(*ends)})"
    lines = {
        "pace": f"{_standing(record, observed, peers)} {_gain(record, point, earlier)}".strip(),
        "reach": _polled_reach(record) if record.polled_at is not None else _reach(record, events),
        "change": _change(record, point, earlier, events),
        "record": _track_record(peers) + _PARTIAL * ("partial" in record.flags),
    }
    lead = f"{which} was {size}, at the age of {span(age)}."
    if record.kind != "final" and record.observed != observed:
        lead += f" Its count has since gone from {count(observed)} to {count(record.observed)}."
    return Reasons(float(point["time"]), lead, lines)


def _chosen(record: Prediction, points: np.ndarray, alerts: list[Alert]) -> tuple[np.void, str]:
    if record.kind != "final":
        return points[-1], "Its latest forecast"
    if raised := list(filter(foretells, alerts)):
        return past_forecasts.as_points(raised[-1:])[0], "The forecast that raised its first alert"
    if len(checkpoints := points[points["kind"] == past_forecasts.CHECKPOINT]):
        return checkpoints[0], "The forecast at its first checkpoint"
    return points[-1], "Its last forecast"


def _amount(record: Prediction, number: int) -> str:
    return plural(number, "event") if record.polled_at is None else f"a count of {count(number)}"


def _standing(record: Prediction, observed: int, peers: Peers) -> str:
    own, counts = f"It had {_amount(record, observed)}", peers.counts
    if "partial" in record.flags:
        return f"{own} here. Only part of it was seen, so it is not compared with other posts."
    if len(counts) < _FEWEST:
        return f"{own}. Too few other posts have reached that age to compare it with."
    middle = np.sort(counts)[len(counts) // 2]
    typical = f"Their median was {count(middle)}" if middle else "Most had no forecast yet"
    ahead = "all" if (share := float(np.mean(counts < observed))) == 1 else percent(share)
    others = f"{count(len(counts))} other listed posts"
    return f"{own}, ahead of {ahead} of {others} at that age. {typical}."


def _gain(record: Prediction, point: np.void, earlier: np.ndarray) -> str:
    if not len(earlier):
        return ""
    before = earlier[np.abs(earlier["age"] - _RECENT * point["age"]).argmin()]
    gain, seconds = int(point["observed"]) - int(before["observed"]), point["age"] - before["age"]
    if gain <= 0:
        return f"It had gained nothing in the last {span(seconds)}."
    if "partial" in record.flags:  # Its average would cover the time for which it went unseen.
        return f"It had gained {count(gain)} in the last {span(seconds)}."
    ratio = gain / seconds / (point["observed"] / max(point["age"], seconds))
    pace = "faster than" if ratio > 1.25 else "slower than" if ratio < 0.8 else "close to"
    return f"It had gained {count(gain)} in the last {span(seconds)}, {pace} its average pace."


def _polled_reach(record: Prediction) -> str:
    said = "Polls give only totals, so who spread it is unknown."
    if record.kind == "final":
        return said
    if record.reactions and (replies := record.reactions.replies) is not None:
        said += f" The model also weighs its replies, of which it had {count(replies)}."
    silence = record.time - (record.polled_at or record.time)  # Below 0 if one has come since.
    return said + f" The last poll was then {span(silence)} old." * (silence >= 60)


def _reach(record: Prediction, events: Events) -> str:
    marked = "unmarked" not in record.flags
    said = [] if marked else ["Follower counts are missing or all the same, so they play no part."]
    if not (events and events["drivers"]):
        return " ".join([*said, "Its events are not at hand, so who drove it is unknown."])
    original, *reposts = events["drivers"]
    if marked and _has_followers(original):
        said.append(f"Its author had {plural(original['followers'], 'follower')}.")
    basis = "By the platform's record" if events["traced"] else "By estimate"
    direct = percent(min(original["children"] / max(events["read"] - 1, 1), 1))
    when = "in the end" if record.kind == "final" else "so far"
    said.append(f"{basis}, {direct} of its reposts {when} came straight from the original.")
    leading = [one for one in reposts[:_NAMED] if one["share"] >= _LEAST_SHARE]
    said += (
        f"The repost {_by(one)} at {span(one['age'])} led to {percent(one['share'])}"
        + (" of them, directly or not." if one is leading[0] else ".")
        for one in leading
    )
    return " ".join(said if leading else [*said, "No one repost led to many others."])


def _has_followers(driver: dict[str, Any]) -> bool:
    return driver["followers"] is not None and driver["followers"] >= 0


def _by(driver: dict[str, Any]) -> str:
    fame = plural(driver["followers"], "follower") if _has_followers(driver) else ""
    if driver["author"]:
        return f"by {account(driver['author'])}" + f" ({fame})" * bool(fame)
    return f"by an account with {fame}" if fame else f"number {count(driver['number'])}"


def _change(record: Prediction, point: np.void, earlier: np.ndarray, events: Events) -> str:
    if not len(earlier):
        return "No earlier forecast of it is known."
    last = earlier[-1]
    gain, old, new = (
        int(point["observed"]) - int(last["observed"]),
        *_both(last, point, "final_size"),
    )
    if record.polled_at is None:
        came = f"{plural(gain, 'event')} came" if gain > 0 else "no event came"
    else:
        came = f"its count {_moved(*_both(last, point, 'observed'))}"
    said = [f"In the {span(point['age'] - last['age'])} before this forecast, {came}."]
    said += (
        f"Among them was the repost {_by(one)}."
        for one in (events["drivers"][1 : 1 + _NAMED] if events and gain > 0 else ())
        if last["age"] < one["age"] <= point["age"] and one["share"] >= _LEAST_SHARE
    )
    was, now = (f"{value:.2f}" for value in _both(last, point, "n_star"))
    if was != now:
        said.append(f"The fit's n* went from {was} to {now}.")
    if last["model"] != point["model"]:
        said.append("A newer model took over.")
    return " ".join([*said, f"The forecast {_moved(old, new)}."])


def _both(first: np.void, second: np.void, name: str) -> tuple[float, float]:
    return float(first[name]), float(second[name])


def _moved(old: float, new: float) -> str:
    if count(old) == count(new):
        return f"stayed at {count(new)}"
    return f"{'rose' if new > old else 'fell'} from {count(old)} to {count(new)}"


def _track_record(peers: Peers) -> str:
    if len(peers.closed) >= _FEWEST:
        found = scores(peers.closed)
        return (
            f"For {count(len(peers.closed))} closed posts of a similar age and count, the median "
            f"error was {percent(found['median_error'])}, against "
            f"{percent(found['baseline_error'])} for assuming no more growth. "
            f"The 80% range held {percent(found['coverage'])} of them."
        )
    said = "Too few posts of a similar age and count have closed to tell."
    if len(rows := peers.open) < _FEWEST:
        return said
    passed = percent(float(np.mean(rows["actual"] > rows["final_size_high"])))
    return (
        f"{said} Of {count(len(rows))} that are still open, {passed} have already outgrown "
        "their range, as about 10% should in the end."
    )
