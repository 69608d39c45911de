"""The stream of the fault run: simulated cascades with words, authors and deletions, and its rules.

A replay knows a post either with its words or without them, so each deletion is of a kind for which
that still gives the exact answer. A post with an author is deleted before its first forecast or
after its last, since each forecast between moves the usual sizes that all other posts are judged
by. A post that is deleted among its forecasts has no author, and no word that a `top` asks for.
"""

import csv
import itertools
import random
import zlib
from collections import Counter

from tests.chaos.verifier import Deletion, hawkes, own_word
from tests.chaos.whole_stream import LINK

_HORIZON, _MIN_EVENTS = 3600, 3
RULES = {
    "five": "observed >= 5",
    "grows": "final_size >= 8",
    "hot": "n_star > 0.5 and age < 20m",
    "fox": 'text contains "red fox" and observed >= 4',
    "known": 'author in ["star0", "star1"]',
    "best": "top 20 an hour",
    "owls": 'text contains "owl" and top 5 an hour',
    "surprise": "overperformance >= 1.5",
    "story": 'text contains "example.org" and story_observed >= 12 once a story',
}
ON_TEXT, ON_STREAM = {"fox"}, {"best", "owls", "surprise", "story"}
FORECASTING = (
    *("--horizon", str(_HORIZON), "--checkpoints", "5m,10m,30m", "--min-events", str(_MIN_EVENTS)),
    *("--alerts", "; ".join(f"{name}: {rule}" for name, rule in RULES.items())),
)
_START, _POSTS_AN_HOUR, _HOURS, _STEP_EVENTS = 1_704_067_200, 250, 24, 40
_UNSEEN, _UNFORECAST, _OPEN, _CLOSED, _NEVER = range(5)
_FATES = (_UNSEEN, _UNFORECAST, *[_OPEN] * 3, _CLOSED, *[_NEVER] * 6)
"""When a post is deleted. A hash of its id picks one of these."""


class Stream:
    """`log` holds the events so far, and `deletions` the Deletion of each deleted post."""

    def __init__(self, seed, folder):
        self.log, self.deletions = [], {}
        self._events, self._chance = _simulated(seed, folder), random.Random(seed)
        self._sizes, self._doomed = Counter(), {}

    def step(self):
        """Return the posts that are deleted now, and the events that come after that."""
        events = list(itertools.islice(self._events, _STEP_EVENTS))
        deleted = [name for name in self._doomed if self._is_due(name, 0.1)]
        coming = dict.fromkeys(event["cascade_id"] for event in events)
        deleted += [name for name in coming if not self._sizes[name] and _fate(name) == _UNSEEN]
        self._delete(deleted)
        for event in events:
            name = event["cascade_id"]
            if not self._sizes[name]:
                event |= self._post(name, event["time"])
                if _fate(name) in (_UNFORECAST, _OPEN, _CLOSED):
                    self._doomed[name] = event["time"]
            elif _fate(name) == _NEVER and self._sizes[name] <= 4:
                event["author"] = f"crew{zlib.crc32(name.encode()) % 5}-{self._sizes[name]}"
            elif self._chance.random() < 0.5:
                event["author"] = f"{own_word(name)}fan{self._sizes[name]}"
            self._sizes[name] += 1
        self.log += events
        return deleted, events

    def last_deletions(self):
        """Return all that can be deleted now, so that some have forecasts that still wait."""
        return self._delete([name for name in self._doomed if self._is_due(name, 1.0)])

    def _is_due(self, name, likelihood):
        if self.log[-1]["time"] > self._doomed[name] + _HORIZON + 60:
            return True
        if self._sizes[name] < _MIN_EVENTS:
            return _fate(name) == _UNFORECAST
        return _fate(name) == _OPEN and self._chance.random() < likelihood

    def _delete(self, names):
        for name in names:
            self._doomed.pop(name, None)
            now = self.log[-1]["time"] if self.log else _START
            self.deletions[name] = Deletion(now, self._sizes[name], self._sizes[name] < _MIN_EVENTS)
        return names

    def _post(self, name, time):
        chance = self._chance
        if _fate(name) == _NEVER and chance.random() < 0.3:
            return {"text": f"{LINK}{time // 7200:.0f}-{chance.randrange(3)}#{own_word(name)}"}
        if _fate(name) == _OPEN:
            return {"text": f"A {chance.choice(['red fox', 'hare'])} 🦊 {own_word(name)}"}
        animal = chance.choice(["red fox", "fox, red", "OWL", "hare"])
        prolific = chance.random() < 0.4
        author = f"star{chance.randrange(5)}" if prolific else f"user{chance.randrange(2000)}"
        return {"text": f"Thé {animal} {own_word(name)}", "author": author, "lang": "en"}


def _fate(name):
    return _FATES[zlib.crc32(name.encode()) // 2 % len(_FATES)]


def _simulated(seed, folder):
    """An endless log in time order, with every event inside its cascade's horizon."""
    numbers, span = itertools.count(), _HOURS * 3600
    for part in itertools.count():
        start, origins = _START + part * span, {}
        flags = {"posts": _POSTS_AN_HOUR * _HOURS, "duration": span, "start": start}
        flags["seed"] = seed * 1000 + part
        text = hawkes(folder, "simulate", *(f"--{name}={value}" for name, value in flags.items()))
        for row in csv.DictReader(text.splitlines()):
            name, moment = f"{part}-{row['cascade_id']}", float(row["time"])
            if moment >= start + span:
                break
            if moment < origins.setdefault(name, moment) + _HORIZON - 1:
                event = {"cascade_id": name, "time": moment, "followers": int(row["followers"])}
                if zlib.crc32(name.encode()) % 2:
                    event["event_id"] = str(next(numbers))
                yield event
