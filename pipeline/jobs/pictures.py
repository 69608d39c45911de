"""What the commands that draw share."""

import importlib.util
from pathlib import Path

from pipeline.errors import UserError


def picture_format(path: str) -> str:
    """The format that `path` asks for. Call it before the work, so that a mistake costs none."""
    if importlib.util.find_spec("matplotlib") is None:
        raise UserError(
            "drawing needs matplotlib; install hawkes-stream with its `plot` extra "
            "(in a checkout: pip install '.[plot]')"
        )
    if (kind := Path(path).suffix.lower()[1:]) not in ("png", "svg", "pdf"):
        raise UserError(f"the picture {path!r} must end in .png, .svg or .pdf")
    return kind
