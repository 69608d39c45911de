"""A post's curve as inline SVG: what was seen, what was forecast at each age, and its alert."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from pipeline.dashboard.report.contents import MainPost
from pipeline.dashboard.report.markup import h
from pipeline.dashboard.spelling import short, span
from pipeline.dashboard.store.past_forecasts import FINAL

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 340, 180, 38, 326, 18, 160
_AGES = (0, 60, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 259200, 604800, 2592000)

Place = Callable[[float], float]


def curve(post: MainPost) -> Element:
    """Draw it from its first forecast on, with both axes logarithmic as on its page."""
    points, record = post.cascade.points, post.cascade.record
    forecasts, end = points[points["kind"] != FINAL], max(record.age, 10.0)
    start = min(float(points["age"][0]), end - 10, *(alert.age for alert in post.alerts))
    start = max(start - 0.05 * min(end - start, start), 0.0)
    ticks = [age for age in _AGES if start <= age <= end]
    least = max(float(points["observed"].min()), 1.0) / 1.3
    most = 1.3 * max(float(points["final_size_high"].max()), record.observed, 4 * least)

    def x(age: float) -> float:
        along = math.log((min(max(age, start), end) + 60) / (start + 60))
        return _LEFT + (_RIGHT - _LEFT) * along / math.log((end + 60) / (start + 60))

    def y(size: float) -> float:
        share = math.log(max(size, least) / least) / math.log(most / least)
        return _BOTTOM - (_BOTTOM - _TOP) * share

    def path(classes: str, places: Iterable[tuple[float, float]]) -> Element:
        return h(f"path.{classes}", d="M" + "L".join(f"{x(a):.1f} {y(n):.1f}" for a, n in places))

    def held(name: str) -> list[tuple[float, float]]:
        """Each forecast stands until the next."""
        ages = np.append(forecasts["age"], end).repeat(2)[1:-1]
        return list(zip(ages.tolist(), forecasts[name].repeat(2).tolist(), strict=True))

    steps = (1,) if most / least > 300 else (1, 2, 5)
    sizes = [n for power in range(31) for s in steps if least <= (n := s * 10.0**power) <= most]
    marks = [
        *(path("grid", [(start, n), (end, n)]) for n in _apart(sizes, y, 16)),
        *(_label(short(n), _LEFT - 5, y(n) + 3, "end") for n in _apart(sizes, y, 16)),
        *(
            _label(span(age) if age else "0", x(age), _HEIGHT - 6)
            for age in _apart(ticks if len(ticks) > 1 else [start, end], x, 38)
        ),
    ]
    if len(forecasts):
        marks.append(path("range", [*held("final_size_low"), *reversed(held("final_size_high"))]))
        marks.append(path("forecast", held("final_size")))
    marks.append(path("seen", [*points[["age", "observed"]].tolist(), (end, record.observed)]))
    for alert in post.alerts[-1:]:
        marks.append(path("alert", [(alert.age, least), (alert.age, most)]))
        marks.append(_label("alert", x(alert.age), _TOP - 5, classes="hot"))
    label = "The count and the forecast size, by the post's age"
    return h("svg", marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=label)


def spark(history: Sequence[Mapping[str, float]]) -> Element:
    """Draw a story's count over its life, for a table's cell."""
    times, counts = (
        np.array([one[name] for one in history], float) for name in ("time", "observed")
    )
    xs = 2 + 86 * (times - times[0]) / max(times[-1] - times[0], 1.0)
    ys = 28 - 26 * counts / max(counts.max(), 1.0)
    line = "M2 28" + "".join(f"L{x:.1f} {y:.1f}" for x, y in zip(xs, ys, strict=True))
    marks = (h("path.range", d=f"{line}V28Z"), h("path.seen", d=line))
    return h("svg.spark", marks, viewBox="0 0 90 30", aria_hidden="true")


def _label(text: str, x: float, y: float, anchor: str = "middle", classes: str = "") -> Element:
    return h(f"text.{classes}", text, x=f"{x:.1f}", y=f"{y:.1f}", text_anchor=anchor)


def _apart(ticks: Sequence[float], place: Place, pixels: float) -> list[float]:
    kept: list[float] = []
    for tick in ticks:
        if not kept or abs(place(tick) - place(kept[-1])) >= pixels:
            kept.append(tick)
    return kept
