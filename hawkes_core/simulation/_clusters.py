"""The cluster construction: immigrants, then each generation's children, by inverse transform."""

import math

import numpy as np

from hawkes_core._backgrounds import immigrants
from hawkes_core._numerics.jit import Floats
from hawkes_core.simulation._draws import Drawn, Run, draw_logs, strengths_of


def by_clusters(run: Run) -> Drawn:
    """When there are too many events, `end` moves back, so that those kept are the earliest."""
    process, kernel, rng, end = run.process, run.process.kernel, run.rng, run.end
    ages = immigrants(process.background, run.begin, end, run.most, rng)
    logs, known = draw_logs(process, len(ages), rng), len(run.ages)
    born = [(ages, logs, np.full(len(ages), -1))]
    numbers = np.arange(known + len(ages))
    ages, strengths = (
        np.append(run.ages, ages),
        np.append(run.strengths, strengths_of(process, logs)),
    )
    count = kept = len(numbers) - known
    while len(ages):
        opening = kernel.tail(np.maximum(run.begin - ages, 0.0))
        end = _affordable(run, ages, strengths, opening, end)
        closing = np.minimum(kernel.tail(np.maximum(end - ages, 0.0)), opening)
        parents = np.repeat(np.arange(len(ages)), rng.poisson(strengths * (opening - closing)))
        tails = opening[parents] - rng.random(len(parents)) * (opening - closing)[parents]
        ages = np.clip(ages[parents] + np.maximum(kernel._delay(tails), 0.0), run.begin, end)
        logs = draw_logs(process, len(ages), rng)
        born.append((ages, logs, numbers[parents]))
        numbers, strengths = known + count + np.arange(len(ages)), strengths_of(process, logs)
        count, kept = count + len(ages), kept + len(ages)
        if kept > 1.25 * run.most:
            every = np.concatenate([generation[0] for generation in born])
            last = np.partition(every, run.most - 1)[run.most - 1]
            end, kept = min(end, float(last)), run.most

    ages, logs, parents = (np.concatenate(column) for column in zip(*born, strict=True))
    order = np.argsort(ages, kind="stable")[: run.most]
    renumbered = np.arange(known + count + 1)
    renumbered[known + order], renumbered[-1] = known + np.arange(len(order)), -1
    return Drawn(ages[order], logs[order], renumbered[parents[order]])


def _affordable(run: Run, ages: Floats, strengths: Floats, opening: Floats, end: float) -> float:
    """`end`, or an earlier age by which this generation alone surely has enough children."""

    def too_many(until: float) -> bool:
        closing = run.process.kernel.tail(np.maximum(until - ages, 0.0))
        return bool(strengths @ np.maximum(opening - closing, 0.0) > 2 * run.most + 200)

    if not too_many(end):
        return end
    low, high = -700.0, math.log(min(end - run.begin, 1e300))
    for _ in range(30):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if too_many(run.begin + math.exp(middle)) else (middle, high)
    return run.begin + math.exp(high)
