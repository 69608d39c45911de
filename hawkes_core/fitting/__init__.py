"""Fitting one sequence of events, several at once, or many side by side."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal

import numba
import numpy as np
from numpy.typing import ArrayLike

from hawkes_core import _times
from hawkes_core._backgrounds import started_at
from hawkes_core._conditional import rates_at
from hawkes_core._numerics.jit import Floats
from hawkes_core._numerics.mixture import EXPONENTIAL, LONGEST_AGE, POWER_LAW
from hawkes_core._numerics.optimiser import BEST, Search
from hawkes_core._observed import Observed, observed
from hawkes_core._online.forecast import final_size, n_star_interval
from hawkes_core._online.priors import default_priors
from hawkes_core._online.readings import flags, parameters
from hawkes_core._online.running import read_cascade
from hawkes_core._sums import time_unit
from hawkes_core.fits import Fit, _reported
from hawkes_core.fitting import _extensions, _mle, _windows
from hawkes_core.fitting._results import make_fit, search_flags
from hawkes_core.fitting._windows import one_each
from hawkes_core.kernels import Etas, Exponential, Histogram, Kernel, PowerLaw
from hawkes_core.likelihood import _background
from hawkes_core.likelihood._sequences import flatten
from hawkes_core.marks import Pareto
from hawkes_core.processes import Decaying, Hawkes, Poisson

KernelName = Literal["power-law", "exponential", "etas", "histogram"] | None
BackgroundName = Literal["constant", "decaying", "daily", "shot-noise"] | bool | None

_KINDS: dict[str | None, type[Kernel]] = {
    "power-law": PowerLaw,
    "exponential": Exponential,
    "etas": Etas,
    "histogram": Histogram,
    None: Exponential,
}
_MLE_CAP = 0.999
# The authors' program bounds the power law's n* by 1.016/1.1016. For the exponential kernel, this
# is where their solver stopped on its way to 1.
_PAPER_CAPS = {POWER_LAW: 1.016 / 1.1016, EXPONENTIAL: 0.9974532}


def fit(
    times: ArrayLike,
    marks: ArrayLike | None = None,
    *,
    observe: float | None = None,
    method: Literal["bayes", "mle", "paper"] | None = None,
    kernel: KernelName = "power-law",
    background: BackgroundName = None,
    start: float | None = None,
    horizon: float = 604800.0,
    population: float | Literal["fit"] | None = None,
    bins: int | ArrayLike | None = None,
) -> Fit:
    """Fit the events of the first `observe` seconds (by default, all of them).

    `times` may have any origin and order; `marks` are follower counts, NaN if unknown. Dates and
    timedeltas are taken as seconds, here and in every function.

    With no background they are a cascade, in seconds, and the methods are:

    - "bayes", the default, which the pipeline runs. It forecasts the median size at `horizon`.
    - "mle", the tutorial's maximum likelihood under n* < 1, from several starts. It forecasts the
      expected size n + A1/(1 − n*) with no horizon.
    - "paper", which adds the choices of the authors' program, to reproduce their figures.

    These sizes are the Hawkes process's own. `hawkes_stream.forecast` makes the same "bayes" fit,
    and then corrects its size by a model of how real cascades went on, so prefer that for real
    posts. With `corrected=False` it gives the size that this does.

    With a background the method is "mle", time has any unit, and the observation begins at `start`
    (by default, the first event). With `kernel=None` that is a Poisson process. A "daily"
    background has a rate for each hour, and needs times in seconds.

    These are by "mle" too. `kernel="histogram"` assumes no shape: it is level within logarithmic
    `bins`, given by their number or their edges. A cascade's `population` is finite: give its size,
    or "fit".
    """
    _check_options(kernel, background, start)
    if method not in ("bayes", "mle", "paper", None):
        raise ValueError(f"method must be 'bayes', 'mle' or 'paper', not {method!r}")
    if background and method not in ("mle", None):
        raise ValueError(f"a background is fitted by the method 'mle', not {method!r}")
    if (population is not None or kernel == "histogram") and method not in ("mle", None):
        raise ValueError(
            f"a population or a histogram is fitted by the method 'mle', not {method!r}"
        )
    if not (horizon := _times.duration(horizon, "horizon")) > 0:
        raise ValueError(f"horizon must be above zero, not {horizon}")
    if any(np.ndim(one) for one in (start, observe) if one is not None):
        raise ValueError("fit takes one start and one observe; fit_jointly takes several")
    seen = observed(times, marks, observe, start)
    if background or kernel == "histogram" or population is not None or bins is not None:
        return _fit_likeliest([seen], kernel, background, population, bins)
    if method in ("bayes", None):
        return _fit_bayes(seen, _KINDS[kernel], horizon)
    return _fit_cascades([seen], _KINDS[kernel], paper=method == "paper")


def fit_jointly(
    times: Sequence[ArrayLike],
    marks: Sequence[ArrayLike | None] | None = None,
    *,
    observe: float | Sequence[float] | None = None,
    kernel: KernelName = "power-law",
    background: BackgroundName = None,
    start: float | Sequence[float] | None = None,
    population: float | Literal["fit"] | None = None,
    bins: int | ArrayLike | None = None,
) -> Fit:
    """Fit one process to independent sequences by maximum likelihood, with `fit`'s options.

    `start` and `observe` say when the watching began and how long it lasted. Each is one value for
    all, or one for each sequence. Give them if you know them. With a background, a sequence with
    no `start` is watched from its first event, which is taken as given. One with no `observe` is
    watched for an unknown time beyond its last event, and the fit is flagged "window-inferred".
    A cascade with no `observe` ends at its last event, which makes n* too high.
    """
    _check_options(kernel, background, start)
    if not len(times):
        raise ValueError("there are no sequences to fit")
    windows = _windows.stated(times, observe, start, bool(background))
    each = enumerate(zip(times, _marks_of(times, marks), windows, strict=True))
    seen = [_windows.watched(*one, number) for number, one in each]

    def likeliest(own: list[Observed]) -> Fit:
        return _fit_likeliest(own, kernel, background, population, bins)

    def expected(found: Fit, number: int, ages: Floats) -> Floats:
        one = seen[number]
        process = Hawkes(found.kernel, started_at(found.process.background, one.origin))
        return rates_at(process, one, one.ages, ages, quick=True)[1]

    if background:
        found = _windows.fit_within(seen, windows, likeliest, expected)
        begun = sum(window.start is None for window in windows) * (len(seen) > 1)
        if background in ("decaying", "shot-noise") and begun > 0.02 * found.observed:
            _windows.warn(
                f"a {background} background depends on when each sequence began, and that is "
                "taken to be at its first event; give start"
            )
        return found
    found = likeliest(seen)
    if observe is None and len(seen) > 1 and found.a1 > 0.02 * found.observed:
        _windows.warn(
            "each cascade is taken as watched only until its last event, which makes n* too high "
            "if it was watched for longer; give observe"
        )
    return found


def fit_many(
    times: Sequence[ArrayLike],
    marks: Sequence[ArrayLike | None] | None = None,
    *,
    observe: float | Sequence[float] | None = None,
    start: float | Sequence[float] | None = None,
    threads: int | None = None,
    **options: Any,
) -> list[Fit]:
    """Call `fit` on each sequence with these `options`, on all cores or so many `threads`.

    `observe` and `start` are each one value for all, or one for each sequence.
    """

    def one(number: int, own: ArrayLike, marked: ArrayLike | None, window: Any) -> Fit:
        try:
            return fit(own, marked, observe=window[0], start=window[1], **options)
        except ValueError as error:
            raise ValueError(f"sequence {number}: {error}") from None

    windows = one_each(len(times), observe=observe, start=start)
    with ThreadPoolExecutor(threads or numba.config.NUMBA_DEFAULT_NUM_THREADS) as pool:
        return list(pool.map(one, range(len(times)), times, _marks_of(times, marks), windows))


def _marks_of(times: Sequence[ArrayLike], marks: Sequence[Any] | None) -> Sequence[Any]:
    if marks is not None and len(marks) != len(times):
        raise ValueError(f"marks has {len(marks)} entries, and there are {len(times)} sequences")
    return [None] * len(times) if marks is None else marks


def _check_options(kernel: str | None, background: BackgroundName, start: object) -> None:
    if kernel not in _KINDS:
        raise ValueError(
            f"kernel must be 'power-law', 'exponential', 'etas' or 'histogram', not {kernel!r}"
        )
    if background not in ("constant", "decaying", "daily", "shot-noise", True, False, None):
        raise ValueError(
            f"background must be 'constant', 'decaying', 'daily' or 'shot-noise', "
            f"not {background!r}"
        )
    if not background and (kernel in ("etas", None) or start is not None):
        raise ValueError("start, ETAS and a fit with no kernel each need background='constant'")


def _fit_likeliest(
    seen: list[Observed], kernel: KernelName, background: BackgroundName, population: Any, bins: Any
) -> Fit:
    kind, logs = _KINDS[kernel], np.concatenate([one.logs() for one in seen])
    marked = bool(len(logs) and np.ptp(logs))
    if bins is not None and kind is not Histogram:
        raise ValueError("bins go with kernel='histogram'")
    if population is not None:
        if background or kind is Histogram:
            raise ValueError("a population is for a cascade, with no background and no histogram")
        if population != "fit" and (
            isinstance(population, str | bool) or not population < math.inf
        ):
            raise ValueError(f"population must be a finite number or 'fit', not {population!r}")
        return _extensions.finite(seen, kind, None if population == "fit" else float(population))
    if kind is Histogram:
        if background not in ("constant", True, False, None):
            raise ValueError("a histogram takes a constant background, or none")
        return _fit_histogram(seen, bins, background, marked)
    if background in ("daily", "shot-noise") and kind is Etas:
        raise ValueError("ETAS takes a constant or a decaying background")
    if background == "daily":
        if marked or kernel is None:
            raise ValueError("a daily rhythm is fitted with a kernel and no marks")
        return _extensions.daily(seen, kind is PowerLaw)
    if background == "shot-noise":
        return _extensions.shot_noise(_fit_background(seen, kernel, False), kernel and kind)
    if background:
        return _fit_background(seen, kernel, background == "decaying")
    return _fit_cascades(seen, kind, paper=False)


def _fit_histogram(
    seen: list[Observed], bins: Any, background: BackgroundName, marked: bool
) -> Fit:
    """Fit a histogram, with fits of the usual shapes to say how far its bins should reach."""
    chosen, memory = bool(background) and not np.ndim(bins), 0.0
    law = _fit_likeliest(seen, "power-law", background, None, None) if marked or chosen else None
    if chosen:
        brief, plain = (_fit_background(seen, name, False) for name in ("exponential", None))
        if brief.aic < plain.aic - 2:
            memory = 4 / brief.params["delta"]  # This holds 98% of its children.
    beta = law.kernel.beta if law and marked else 0.0
    lasting = law if law and chosen and law.aic < min(brief.aic, plain.aic) - 2 else None
    return _extensions.histogram(seen, bins, not background, beta, memory, lasting)


def _cascade_code(kind: type[Kernel], seen: Sequence[Observed]) -> int:
    if (longest := max(one.end for one in seen)) > LONGEST_AGE:
        raise ValueError(
            f"the observation lasts {longest / 86400:,.0f} days, and the limit is 366; "
            "check that the times are in seconds, or observe less"
        )
    return EXPONENTIAL if kind is Exponential else POWER_LAW


def _fit_bayes(seen: Observed, kind: type[Kernel], horizon: float) -> Fit:
    code = _cascade_code(kind, [seen])
    reading = read_cascade(code, seen.ages, seen.marks, seen.end, horizon, default_priors(code))
    params = {name: float(column[0]) for name, column in parameters(reading, code).items()}
    kernel = kind(**{name: value for name, value in params.items() if name != "rho"})
    size, low, high = (float(column[0]) for column in final_size(reading, code, horizon))
    n_low, n_high = (float(column[0]) for column in n_star_interval(reading))
    return Fit(
        observed=len(seen.ages),
        process=Hawkes(kernel, 0.0, np.exp(seen.logs()[len(seen.ages) > 1 :]), params["rho"]),
        params=params,
        log_likelihood=float(reading["log_likelihood"][0]),
        n_star=float(reading["n_star"][0]),
        a1=float(reading["a1"][0]),
        final_size=size,
        n_star_interval=(n_low, n_high),
        final_size_interval=(low, high),
        flags=tuple(flag for flag, column in flags(reading).items() if column[0]),
        _seen=[seen],
        _horizon=horizon,
    )


def _fit_cascades(seen: list[Observed], kind: type[Kernel], paper: bool) -> Fit:
    code = _cascade_code(kind, seen)
    if all(one.ages[-1] == 0 for one in seen):
        raise ValueError(
            "maximum likelihood needs a repost later than the original; "
            "observe for longer, or use the method 'bayes'"
        )
    ends = [one.ages[-1] if paper else one.end for one in seen]
    data = flatten(code, [one.ages for one in seen], [one.logs() for one in seen], ends)
    cap = _PAPER_CAPS[code] if paper else _MLE_CAP
    search, (kappa, beta, c, theta) = _mle.maximise(data, Pareto().alpha, cap, paper)
    kernel = Exponential(kappa, beta, theta) if code else PowerLaw(kappa, beta, c, theta)
    return _as_fit(Hawkes(kernel), seen, search, bool(np.ptp(data.log_marks)), 0.0)


def _fit_background(seen: list[Observed], name: str | None, decaying: bool) -> Fit:
    kind, count = _KINDS[name], sum(len(one.ages) for one in seen)
    given = sum(one.given for one in seen)
    if count < 2 or count == given or not (span := max(one.end for one in seen)) > 0:
        raise ValueError("a background needs at least two events, and some time between them")
    code, unit = EXPONENTIAL, 1.0
    if kind is not Exponential:
        code, unit = POWER_LAW, time_unit(span, sum(one.end for one in seen) / count)
    ages, logs = [one.ages / unit for one in seen], [one.logs(kind) for one in seen]
    data = flatten(code, ages, logs, [one.end / unit for one in seen])
    search, p = _background.maximise(data, name is not None, decaying, _MLE_CAP, given)
    mu, scale, _, c, theta, initial, decay = np.exp(p).tolist()
    rate: Any = Decaying(mu / unit, initial / unit, decay / unit) if decaying else mu / unit
    marked, beta = name is not None and bool(np.ptp(data.log_marks)), float(p[2])
    shape = (theta,) if code == EXPONENTIAL else (c * unit, theta)
    kernel = kind(1.0, beta, *shape)
    kernel = replace(kernel, kappa=scale / float(kernel.children_after(0.0)))
    law = kind._marks(data.log_marks if marked else data.log_marks[:1])
    origin = seen[0].origin
    process = Hawkes(kernel, rate, law, None, origin) if name else Poisson(rate, origin)
    return _as_fit(process, seen, search, marked, (count - given) * math.log(unit))


def _as_fit(
    process: Hawkes, seen: list[Observed], search: Search, marked: bool, shift: float
) -> Fit:
    if not math.isfinite(value := float(search.status[BEST]) - shift):
        raise ValueError("no start gave a finite likelihood")
    flags = ["unmarked"] * (not marked) + search_flags(search)
    return make_fit(process, seen, _reported(process, marked), value, flags)
