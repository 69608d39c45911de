"""The errors that a caller can put right."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.errors import UserError


class Error(ValueError):
    """The base of every error that this package raises for a caller to put right."""


class InputError(Error):
    """The events cannot be used.

    `column` is the column at fault, and `row` is its position in a table, from 0, or its line in a
    file, from 1. Either is None if the fault is not of one.
    """

    def __init__(self, text: str, column: str | None = None, row: int | None = None) -> None:
        super().__init__(text)
        self.column, self.row = column, row


class SettingError(Error):
    """A setting is unknown, or its value is not valid."""


class ModelError(Error):
    """A model cannot be read or written, or does not suit the settings."""


@contextmanager
def raising(kind: type[Error]) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise kind(in_python(str(error))) from None


def in_python(text: str) -> str:
    """Return a message with each flag of the command line spelled as its keyword argument."""
    text = re.sub(r"--columns (\w+)=(\w+),(\w+)=(\w+)", r'columns={"\1": "\2", "\3": "\4"}', text)
    text = re.sub(r"--columns (\w+)=(\w*)", r'columns={"\1": "\2"}', text)
    text = re.sub(r"--(complete|verbatim-ids|strict|lenient)\b", r"--\1=True", text)
    text = re.sub(r"--(rows|step) (events|counts|[0-9]\w+)", r'--\1="\2"', text)
    text = re.sub(r"(?<=as in )--(platforms?) ([\w,]+)", r'--\1="\2"', text)
    text = re.sub(r"(?<=give )--([a-z-]+) ([\w-]+)", r'--\1="\2"', text)
    return re.sub(r"(?<![\w'\"-])--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), text)
