"""`hawkes fit`: one sequence of a file, fitted and reported."""

import math

import msgspec

from hawkes_core import Fit
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import counted
from pipeline.jobs.fit import Request, read_and_fit
from pipeline.schema.durations import name_duration
from pipeline.settings.declared import Settings


def run_fit(settings: Settings, options: ReadOptions, request: Request, as_json: bool) -> None:
    _, times, _, result = read_and_fit(settings, options, request)
    if as_json:
        print(msgspec.json.encode(_as_object(result)).decode())  # Not finite becomes null.
    else:
        start = times[0] if request.start is None else request.start
        age = round(times[-1] - start, 3) if request.observe is None else request.observe
        model = f"{request.method}, {settings.kernel}" + ", with a background" * request.background
        print(_as_text(result, age, model))


def _as_object(result: Fit) -> dict[str, object]:
    found: dict[str, object] = {
        "observed": int(result.observed),
        "params": {name: float(value) for name, value in result.params.items()},
        "log_likelihood": float(result.log_likelihood),
        "aic": float(result.aic),
        "standard_errors": result.standard_errors,
        "a1": float(result.a1),
    }
    for name, value, interval in (
        ("n_star", result.n_star, result.n_star_interval),
        ("final_size", result.final_size, result.final_size_interval),
    ):
        found[name] = float(value)
        if interval is not None:
            found |= {f"{name}_low": float(interval[0]), f"{name}_high": float(interval[1])}
    return found | {"flags": result.flags}


def _as_text(result: Fit, age: float, model: str) -> str:
    def ranged(value: float, interval: tuple[float, float] | None, style: str) -> str:
        if interval is None:
            return f"{value:{style}}"
        return f"{value:{style}} (80%: {interval[0]:{style}} to {interval[1]:{style}})"

    def estimate(name: str, value: float) -> str:
        error = result.standard_errors.get(name, math.nan)
        return f"{name} {value:.4g}" + (f" ± {error:.2g}" if math.isfinite(error) else "")

    size = ranged(result.final_size, result.final_size_interval, ",.0f")
    rows = {
        "Observed": f"{counted(result.observed, 'event')} in {name_duration(age)}",
        "Final size": size if math.isfinite(result.final_size) else "",
        "": "This is the fit alone. `hawkes replay` corrects it by a model of real cascades."
        * math.isfinite(result.final_size),
        "n*": ranged(result.n_star, result.n_star_interval, ".3f"),
        "A1": f"{result.a1:,.2f}",
        "Model": model,
        "Parameters": ", ".join(estimate(*item) for item in result.params.items()),
        "Log-likelihood": f"{result.log_likelihood:,.3f}",
        "AIC": f"{result.aic:,.3f}",
        "Flags": ", ".join(result.flags),
    }
    return "\n".join(f"{name:<16}{text}" for name, text in rows.items() if text)
