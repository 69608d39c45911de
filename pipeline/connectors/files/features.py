"""Which of the user's own features the files gave, and the error for one that none of them did."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline.errors import UserError
from pipeline.schema.events import Events
from pipeline.schema.limits import quote
from pipeline.schema.own_features import PREFIX, listed


@dataclass(slots=True)
class FeatureAccount:
    """What a reading has met of own features."""

    columns: dict[str, None] = field(default_factory=dict)
    """The names of all the columns that were seen, in order."""
    given: set[str] = field(default_factory=set)
    """These features have had a value in some event."""

    def among(self, names: Sequence[str], wanted: Iterable[str]) -> dict[str, int]:
        """Return the place of each wanted feature that a table has, by its name in a batch."""
        self.columns |= dict.fromkeys(names)
        folded = [name.casefold() for name in names]
        return {
            PREFIX + name: names.index(name) if name in names else folded.index(name.casefold())
            for name in wanted
            if name in names or folded.count(name.casefold()) == 1
        }

    def note(self, events: Events) -> None:
        self.given |= {name for name, own in events.features.items() if not np.isnan(own).all()}

    def require(self, wanted: Iterable[str]) -> None:
        """Raise UserError unless each of these features has had a value."""
        if not (missing := [name for name in wanted if name not in self.given]):
            return
        folded = {name.casefold(): name for name in self.columns}
        if missing[0] in self.columns:
            hint = "its column holds no number"
        elif near := difflib.get_close_matches(missing[0].casefold(), folded, n=1):
            hint = f"no column has exactly that name, and the nearest is {quote(folded[near[0]])}"
        elif self.columns:
            hint = f"the columns are {', '.join(map(quote, list(self.columns)[:12]))}"
            hint += ", ..." * (len(self.columns) > 12)
        else:
            hint = "features are read from tables and from JSON events, not from a platform's files"
        rest = f" (nor for {listed(missing[1:])})" * (len(missing) > 1)
        raise UserError(
            f"no event has a value for the feature {missing[0]!r}{rest}, which the model or "
            f"--features names: {hint}"
        )
