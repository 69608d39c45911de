"""Own features: columns of numbers that a user adds to events, for a model to learn from.

A message has each as a key of its own. Nothing looks for one unless it is asked to, by name.
"""

import math
from collections.abc import Iterable, Sequence

from xxhash import xxh3_64_intdigest

from pipeline.errors import UserError
from pipeline.schema.event_fields import EVENT_FIELDS, REACTIONS

PREFIX = "features."
"""A batch of events, like a table of records, has each feature's column under this and its name."""
MOST_FEATURES, _LONGEST_NAME = 16, 100
LARGEST = 1e30
_FIRST_TAG, _TAGS = 2**9, 2**17 - 2**9  # See `stages.cascades.feature_rows`.
_TAKEN = {*EVENT_FIELDS, "control"} - {*REACTIONS}
_FLAGS = {"true": 1.0, "false": 0.0}


def feature_names(given: str | Iterable[object]) -> tuple[str, ...]:
    """Return the names in a list, or in a text with commas, each once. Raise if one is unfit."""
    parts = given.split(",") if isinstance(given, str) else given
    names = tuple(dict.fromkeys(filter(None, (str(part).strip() for part in parts))))
    if len(names) > MOST_FEATURES:
        raise UserError(f"--features: {len(names)} are too many; the limit is {MOST_FEATURES}")
    tagged: dict[int, str] = {}
    for name in names:
        if len(name) > _LONGEST_NAME or not name.isprintable() or {*name} & {'"', "\\"}:
            raise UserError(
                f"--features: {name[:_LONGEST_NAME]!r} needs a name of up to {_LONGEST_NAME} "
                "printable characters, with no double quote or backslash"
            )
        if name in _TAKEN:
            raise UserError(
                f"--features: {name!r} is a field that events already have; to use such a column "
                "as a feature, give it another name"
            )
        if (other := tagged.setdefault(tag_of(name), name)) != name:
            raise UserError(f"--features: {other!r} and {name!r} have the same hash; rename one")
    return names


def tag_of(name: str) -> int:
    """Return the number under which a feature's values are stored."""
    return _FIRST_TAG + xxh3_64_intdigest(name.encode()) % _TAGS


def feature_value(text: str) -> float | None:
    """Return the number that a text spells: NaN for an empty one, and None for an unfit one."""
    if (word := text.strip().lower()) in ("", "null"):
        return math.nan
    try:
        number = _FLAGS[word] if word in _FLAGS else float(word)
    except ValueError:
        return None
    return None if abs(number) > LARGEST else number


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
