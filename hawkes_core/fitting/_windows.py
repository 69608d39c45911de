"""When each of several sequences was watched, where the caller has not said.

A window that is cut to its first and last events holds too many events for its length. So a first
event with no `start` is taken as given, which is exact. With no `observe`, any length of the
silence after the last event is as likely beforehand as another, and the likelihood is summed over
it. Expectation-maximisation finds that maximum: each sequence takes one quantile of its silence
under the last fit, and together they stand for the whole distribution.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hawkes_core import _times
from hawkes_core._numerics.jit import Floats
from hawkes_core._observed import Observed, observed

_ROUNDS, _POINTS, _GOLDEN = 15, 96, (math.sqrt(5) - 1) / 2
_MOST_INFERRED = 0.3  # Beyond this share of the time, simulated rates came out far too low.
_Fit = TypeVar("_Fit", bound=Any)


class Window(NamedTuple):
    """What the caller said of one sequence's observation."""

    observe: Any
    start: Any


_UNWATCHED = Window(0.0, 0.0)
"""A sequence with no event and no start tells nothing."""


def one_each(count: int, **given: Any) -> list[tuple[Any, ...]]:
    """Return each sequence's values of the arguments, which are one for all or one each."""
    columns = [list(value) if np.ndim(value) else [value] * count for value in given.values()]
    for name, column in zip(given, columns, strict=True):
        if len(column) != count:
            raise ValueError(f"{name} has {len(column)} entries, and there are {count} sequences")
    return list(zip(*columns, strict=True))


def stated(times: Sequence[Any], observe: Any, start: Any, background: bool = True) -> list[Window]:
    """Return each sequence's window.

    With no `start`, `observe` counts from each first event. But if there is a `background`, and a
    single window of that length holds every sequence, then that is the one that was watched.
    """
    if background and start is None and observe is not None and not np.ndim(observe):
        own = [one for one in map(_times.moments, times) if one.ndim == 1 and len(one)]
        firsts, length = [one.min() for one in own], _times.duration(observe, "observe")
        if len(set(firsts)) > 1 and (last := max(one.max() for one in own)) - min(firsts) <= length:
            start = min(firsts) - (length - (last - min(firsts))) / 2
    windows = [Window(*one) for one in one_each(len(times), observe=observe, start=start)]
    if not background or not any(map(np.size, times)):
        return windows
    return [
        w if np.size(own) or w.start is not None else _UNWATCHED
        for own, w in zip(times, windows, strict=True)
    ]


def watched(times: Any, marks: Any, window: Window, number: int) -> Observed:
    try:
        return observed(times, marks, *window)
    except ValueError as error:
        raise ValueError(f"sequence {number}: {error}") from None


def fit_within(
    seen: Sequence[Observed],
    windows: Sequence[Window],
    fit: Callable[[list[Observed]], _Fit],
    expected: Callable[[_Fit, int, Floats], Floats],
) -> _Fit:
    """Fit a process with a background, allowing for what the `windows` leave unsaid.

    `expected` gives a fit's compensator for the sequence of some number, at some ages.
    """
    if len(seen) == 1:
        return fit(list(seen))
    told = [(one, w) for one, w in zip(seen, windows, strict=True) if w is not _UNWATCHED]
    led = all(len(one.ages) and one.ages[0] == 0 for one, _ in told)
    seen = [
        one._replace(given=bool(len(one.ages)) and (led or window.start is None))
        for one, window in zip(seen, windows, strict=True)
    ]
    if not (endless := [k for k, window in enumerate(windows) if window.observe is None]):
        found = fit(seen)
        if all(window.start is None for _, window in told) and _ends_too_late(seen):
            warn(
                "events die away before the windows end. With no start, observe counts from each "
                "sequence's first event; if the watching began earlier, give each sequence's start"
            )
        return found
    found, inferred = _fit_silences(list(seen), endless, fit, expected)
    known = sum(one.end for one in seen)
    if (share := inferred / (known + inferred)) > _MOST_INFERRED:
        doubt = f"{share:.0%} of the time watched had to be inferred, so the fit may be far off"
        begin, start = min(one.origin for one, _ in told), told[0][1].start
        length = max(one.origin + one.end for one, _ in told) - begin
        alike = all(window.observe is None and window.start == start for _, window in told)
        together = led and all(one.origin == begin for one, _ in told)
        # In so short windows the silences come out too long. One window for all is then the
        # better guess, if it asks for no more silence before and after the events than that.
        if alike and not together and len(told) * length - known < 2.4 * inferred:
            found = fit([_moved(one, begin, length) for one in seen])
            doubt = f"all are taken as watched from {begin:.10g} to {begin + length:.10g}"
        warn(f"the sequences are short, and {doubt}; give start and observe")
    return replace(found, flags=(*found.flags, "window-inferred"))


def _moved(one: Observed, origin: float, end: float) -> Observed:
    ages = np.minimum(one.ages + (one.origin - origin), end)
    return one._replace(ages=ages, end=end, origin=origin, given=False)


def warn(text: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("hawkes_core."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def _fit_silences(
    seen: list[Observed],
    endless: list[int],
    fit: Callable[[list[Observed]], _Fit],
    expected: Callable[[_Fit, int, Floats], Floats],
) -> tuple[_Fit, float]:
    """Fit with the silences of the `endless` sequences inferred, and return their sum too."""
    # This order gives alike sequences unlike quantiles, whatever order they were given in.
    endless.sort(key=lambda k: (seen[k].end, len(seen[k].ages)))
    lasts, count = np.array([seen[k].end for k in endless]), sum(len(one.ages) for one in seen)
    if not (known := sum(one.end for one in seen)) > 0:
        raise ValueError("a background needs at least two events, and some time between them")
    longest, shares = max(one.end for one in seen), (0.5 + _GOLDEN * np.arange(len(lasts))) % 1
    grid = np.append(0.0, np.geomspace(0.01 * known / count, 2 * longest, _POINTS))
    silences = np.full(len(lasts), known / count)
    for _ in range(_ROUNDS):
        for k, end in zip(endless, (lasts + silences).tolist(), strict=True):
            seen[k] = seen[k]._replace(end=end)
        found, before, gain = fit(list(seen)), silences.copy(), 0.0
        for i, k in enumerate(endless):
            spent = expected(found, k, lasts[i] + np.append(grid, before[i]))
            chances = np.exp(spent[0] - spent[:-1])
            sums = np.append(0.0, np.cumsum(np.diff(grid) * (chances[1:] + chances[:-1]) / 2))
            silences[i] = np.interp(shares[i] * sums[-1], sums, grid)
            gain += spent[-1] - spent[0] + math.log(sums[-1])
        if abs(silences.sum() - before.sum()) < 0.1 * known / math.sqrt(count):
            break
    return replace(found, log_likelihood=found.log_likelihood + gain), float(before.sum())


def _ends_too_late(seen: list[Observed]) -> bool:
    """Say whether the windows' last tenths are far emptier than their middles.

    That happens when `observe` is the length of windows that began before their first events.
    """
    shares = [one.ages[1:] / one.end for one in seen if one.end > 0]
    excess = np.array([((s > 0.5) & (s <= 0.9)).sum() / 4 - (s > 0.9).sum() for s in shares])
    middle = sum(((s > 0.5) & (s <= 0.9)).sum() for s in shares) / 4
    return bool(excess.sum() > max(3 * np.linalg.norm(excess), 0.25 * middle))
