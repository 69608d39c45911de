"""`hawkes train`: a model file, and what it was learned from."""

from collections.abc import Sequence

from pipeline.cli.printing.logs import opened, tell
from pipeline.forecasting.model_file import encode_model
from pipeline.jobs.train import train
from pipeline.jobs.writing import replacing
from pipeline.settings import Settings
from pipeline.sources.options import ReadOptions
from pipeline.sources.report import counted, printable


def run_train(
    settings: Settings, paths: Sequence[str], options: ReadOptions, complete: bool, path: str
) -> None:
    with replacing(path, paths) as file, opened(paths, options, settings.engine()) as log:
        lesson = train(log, settings, complete, tell)
        file.write(encode_model(lesson.model))
    tell(
        f"Wrote {lesson.model.name} to {printable(path)}, from "
        f"{counted(lesson.model.cascades, 'cascade')}, of which {lesson.closed:,} had closed."
    )
