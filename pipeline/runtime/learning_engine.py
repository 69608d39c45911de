"""An engine that learns as it goes, in event time, so that a replay is repeatable."""

import math
from collections import Counter

import numpy as np

from pipeline.forecasting.learning.lessons import learn, may_replace
from pipeline.forecasting.learning.sample import Samples
from pipeline.forecasting.models.model import Model
from pipeline.forecasting.models.model_file import with_model
from pipeline.schema.batches import select
from pipeline.schema.events import Events
from pipeline.settings.engine_config import EngineConfig
from pipeline.stages.cascades.engine import Engine
from pipeline.stages.cascades.moments import lesson_is_due
from pipeline.stages.cascades.results import Output

_SURVEYS_APART = (120.0, 3600.0)  # Seconds, at least and at most.


class LearningEngine(Engine):
    """Its records do not depend on how the events are split into batches.

    A lesson is taken at the first event after a set time. It is used only once the watermark has
    passed that event, since until then checkpoints from before it may still be due.
    """

    def __init__(self, config: EngineConfig, model: Model, sample_size: int) -> None:
        super().__init__(config, model)
        self.cutoff = -math.inf
        self._samples, self._tried = Samples(sample_size), Counter[str]()
        self._lessons = Counter[str]()
        self._seen = self._wait_for_event = 0
        self._pending: Model | None = None
        self._began = self._surveyed = self._wait_for_time = -math.inf

    @property
    def lessons(self) -> int:
        return self._lessons.total()

    def process(self, events: Events) -> Output:
        output, start, latest = Output(), 0, np.maximum.accumulate(events.time)
        while start < len(events):
            stop = int(latest.searchsorted(self._wait_for_time, "right"))
            stop = max(stop, start + self._wait_for_event - self._seen, start)
            if stop < len(events) and not events.time[stop] > self._wait_for_time:
                later = events.time[stop:] > self._wait_for_time  # An outlier came before it.
                stop += int(later.argmax()) if later.any() else len(later)
            output.extend(self._kept(super().process(select(events, slice(start, stop + 1)))))
            self._seen += min(stop + 1, len(events)) - start
            if stop < len(events):
                self._look_back()
            start = stop + 1
        return output

    def tick(self, time: float, most: float = math.inf) -> Output:
        if not (output := self._kept(super().tick(time, most))).unfinished:
            self._look_back()
        return output

    def end(
        self, time: float | None = None, complete: bool = False, most: float = math.inf
    ) -> Output:
        output = self._kept(super().end(time, complete, most))
        if self.clock == -math.inf:  # The next log may start at any time.
            self._began = self._surveyed = self._wait_for_time = -math.inf
        return output

    def _kept(self, output: Output) -> Output:
        self._samples.add(output.moments)
        output.moments = []
        return output

    def _look_back(self) -> None:
        if not (now := self.clock) > self._wait_for_time:
            return
        if self._pending is not None:
            self.use(self._pending)
            self._pending = None
        else:
            self._began = now if self._began == -math.inf else self._began
            self._samples.add(self.survey(self._surveyed))
            self._surveyed, self._pending = now, self._relearned()
        if self._pending is not None:
            self._wait_for_time = now + self._config.lateness
        else:  # Both waits grow with the log, which keeps a long or sparse one quick.
            apart = float(np.clip(0.04 * (now - self._began), *_SURVEYS_APART))
            self._wait_for_time, self._wait_for_event = now + apart, int(1.005 * self._seen)

    def _relearned(self) -> Model | None:
        """Return the models after the lessons that are due, or None if all stay as they are."""
        models = self._model
        for stream in sorted(self._samples):
            if (model := self._lesson(stream)) is not None:
                models = with_model(models, stream, model)
        return None if models is self._model else models

    def _lesson(self, stream: str) -> Model | None:
        sample, current = self._samples[stream], self.model_of(stream)
        new, sampled = sample.added - self._tried[stream], min(sample.added, 14 * sample.size)
        cutoff = self.cutoffs.get(stream, self.cutoff)  # It rises only here, whatever the batches.
        if lesson_is_due(new, sampled, self._lessons[stream]):
            lesson = learn(sample.trim(), self._config, current, stream=stream)
            self._tried[stream], cutoff = sample.added, sample.cutoff
        else:
            lesson = None
        self.cutoffs = {**self.cutoffs, stream: cutoff}
        if lesson is None:
            return None
        self._lessons[stream] += 1
        return lesson.model if may_replace(lesson.model, current, sample.size) else None
