"""Words and accounts for a simulated stream, which nobody could take for real ones.

A new story breaks every twenty minutes, and two groups of accounts share some posts together.
"""

import numpy as np
from numpy.typing import NDArray

from pipeline.schema.events import Events
from pipeline.schema.strings import Strings

_WHO = (
    *("A teapot", "The moon", "An umbrella", "A lighthouse", "A robot goose", "The last sock"),
    *("A snowman", "A tortoise", "An accordion", "A scarecrow", "A turnip"),
)
_DID = (
    *("wins the chess final", "opens a tiny bakery", "files its taxes early", "learns the cello"),
    *("runs for mayor of the attic", "sails round the bathtub", "publishes its memoirs"),
    *("knits a giant scarf", "joins the ballet", "invents square bubbles", "adopts a comet"),
    *("paints the fog purple", "tames a wild sofa"),
)
_LEADS = ("", "So ", "Look: ", "This is new. ", "They say ", "Just in: ")
_REMARKS = ("Back from {} and on to {}", "Is {} as good as {}?", "{} was here before {}")
_TAGS = (" #madeup", " #talltales", " #notnews", " #daydream", " #fable", *[""] * 15)
_OTHERS = (
    ("es", "Una tetera gana el maratón de la luna 🫖 #cuento"),
    ("ja", "やかんが月でパン屋を開きました #作り話"),
    ("ar", "إبريق شاي يفوز بسباق القمر #خيال"),
)
_SYLLABLES = [first + second for first in "bdfgklmnprtvz" for second in "aeiou"]
_POSTERS, _ALIKE, _REPOSTERS = 999, 60, 200_000
_STORY_EVERY, _STORY_FADES = 1200.0, 1500.0
_GROUPS, _ONE_POST_IN, _LEAST_BURST, _BURST = (12, 25), 4, 8, 50.0

Rows = NDArray[np.intp]


def with_invented_words(events: Events, seed: int) -> Events:
    """Give words to events in time order. Posters with like numbers of followers share a name."""
    rng, count = np.random.default_rng(seed), len(events)
    _, firsts, sizes = np.unique(events.cascade, return_index=True, return_counts=True)
    posts, picks = _posts(events.time[firsts] - events.time[0], sizes, rng), np.full(count, -1)
    picks[firsts] = np.arange(len(firsts))
    lang, text = (Strings.of(one)[picks].only(picks >= 0) for one in zip(*posts, strict=True))
    accounts = _POSTERS + rng.integers(_REPOSTERS, size=count)
    places = np.argsort(np.argsort(events.followers[firsts])) * (_POSTERS - _ALIKE) // len(firsts)
    accounts[firsts] = rng.permutation(_POSTERS)[places + rng.integers(_ALIKE, size=len(firsts))]
    for group, rows in _bursts(events, sizes):
        start, size = _POSTERS + sum(_GROUPS[:group]), _GROUPS[group]
        accounts[rows[:size]] = start + rng.permutation(size)[: len(rows)]
    names = Strings.of([f"sim_{number:03}" for number in range(_POSTERS + _REPOSTERS)])
    return events.having(text=text, author=names[accounts], lang=lang)


def _posts(times: np.ndarray, sizes: Rows, rng: np.random.Generator) -> list[tuple[str, str]]:
    """Return each post's language and text. The more it spreads, the likelier it is of a story."""
    stories = ((times - rng.exponential(_STORY_FADES, len(times))) // _STORY_EVERY).astype(int)
    in_story = rng.random(len(times)) < 0.01 + 0.6 * sizes / (sizes + 60)
    draws, found = rng.integers(1 << 30, size=(len(times), 3)).tolist(), []
    for story, is_news, (a, b, c) in zip(stories.tolist(), in_story.tolist(), draws, strict=True):
        if c % 200 < len(_OTHERS):
            found.append(_OTHERS[c % 200])
        elif is_news:
            who, did, lead = (
                _WHO[story % len(_WHO)],
                _DID[story % len(_DID)],
                _LEADS[a % len(_LEADS)],
            )
            link = f" https://example.com/{_place(7919 * story).lower()}" * (b % 3 == 0)
            said = f"{lead}{who.lower() if lead.endswith(('o ', 'y ')) else who} {did}"
            found.append(("en", f"{said} in {_place(7919 * story)}{_TAGS[c % len(_TAGS)]}{link}"))
        else:
            said = _REMARKS[a % len(_REMARKS)].format(_place(a // 7), _place(b))
            found.append(("en", said + _TAGS[c % len(_TAGS)]))
    return found


def _place(number: int) -> str:
    count = len(_SYLLABLES)
    return "".join(_SYLLABLES[number // count**n % count] for n in range(3)).title() + "ville"


def _bursts(events: Events, sizes: Rows) -> list[tuple[int, Rows]]:
    """Return a group and the first reposts, for some of the posts that start fast."""
    order, ends, found = np.argsort(events.cascade, kind="stable"), np.cumsum(sizes), []
    for place in np.flatnonzero(sizes > _LEAST_BURST).tolist():
        rows = order[ends[place] - sizes[place] + 1 : ends[place]]
        if len(rows := rows[events.time[rows] <= events.time[rows[0]] + _BURST]) >= _LEAST_BURST:
            found.append(rows)
    return [(n % len(_GROUPS), rows) for n, rows in enumerate(found[::_ONE_POST_IN])]
