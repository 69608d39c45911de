"""Turns the loop's notes into stories' records, and into what the rules are told."""

from itertools import pairwise

import msgspec
import numpy as np
from xxhash import xxh3_128_hexdigest

from pipeline.schema.records import SCHEMA
from pipeline.schema.stories import Story, StoryNumbers, StoryPost
from pipeline.stages.stories.holdings import AUTHOR, ID, LABEL, PLATFORM, TEXT, Holdings
from pipeline.stages.stories.labels import label_of

_KINDS = np.array(["story", "merged", "retired"], object)
_NUMBERS = ("posts", "observed", "middle", "low", "high")
_encode = msgspec.msgpack.Encoder().encode


def story_ids(numbers: np.ndarray) -> list[str]:
    return numbers.astype(">u8").tobytes().hex(" ", 8).split()


def merged_into(notes: np.ndarray) -> list[str | None]:
    ids, is_merged = np.full(len(notes), None), notes["into"] > 0
    ids[is_merged] = story_ids(notes["into"][is_merged])
    return list(ids.tolist())


def as_numbers(notes: np.ndarray) -> list[StoryNumbers]:
    return list(map(StoryNumbers, story_ids(notes["key"]), *(notes[n].tolist() for n in _NUMBERS)))


def as_records(held: Holdings, notes: np.ndarray) -> list[Story]:
    """Return the records of all the notes of one run of the loop that are of those kinds."""
    if not len(notes):
        return []
    tables, words, last, leads = held.tables, held.words, notes[-1], notes["lead"]
    then, now = tables.joined[: last["joined"]].T
    told = words[then, ID], tables.members["posted"][then], _labels(words, now), words[now, AUTHOR]
    joined = list(map(StoryPost, *(column.tolist() for column in told)))
    listed = words[tables.listed[: last["listed"]], ID].tolist()
    columns = {
        "kind": _KINDS[notes["kind"]].tolist(),
        **{n: notes[n].tolist() for n in ("revision", "time", "began", "last_event", "authors")},
        "label": _labels(words, leads).tolist(),
        "label_from": words[leads, ID].tolist(),
        "cascade_ids": [listed[a:b] for a, b in pairwise([0, *notes["listed"].tolist()])],
        "joined": [joined[a:b] for a, b in pairwise([0, *notes["joined"].tolist()])],
        "merged_into": merged_into(notes),
        "platform": words[notes["first"], PLATFORM].tolist(),
        "schema": [SCHEMA] * len(notes),
        "id": [""] * len(notes),
    }
    numbers = story_ids(notes["key"]), *(notes[name].tolist() for name in _NUMBERS)
    rest = (columns[name] for name in Story.__struct_fields__[len(numbers) :])
    records = list(map(Story, *numbers, *rest))
    for record in records:
        record.id = xxh3_128_hexdigest(_encode(record))
    return records


def _labels(words: np.ndarray, slots: np.ndarray) -> np.ndarray:
    new = np.unique(slots[np.equal(words[slots, LABEL], np.array(None))])
    words[new, LABEL] = np.array(list(map(label_of, words[new, TEXT].tolist())), object)
    return words[slots, LABEL]
