"""A small record for each cascade, which the dashboard can fetch from Redis by the cascade's id."""

from collections.abc import Mapping

import numpy as np

from pipeline.schema.strings import Places, Spans
from pipeline.stages.cascades.containers.keyset import Keys
from pipeline.stages.cascades.containers.shelf import LABEL, LIVE, PAGE, Shelf, labels_of
from pipeline.stages.cascades.containers.slots import spelled, unspelled
from pipeline.stages.stored import damaged

_LABEL = LABEL.itemsize


def body_of(stored: bytes, versions: bytes) -> bytes:
    """Return a stored note without its first byte, which must be one of the `versions`."""
    if not stored or stored[0] not in versions or len(stored) > PAGE // 2:
        raise damaged("a post's reposters, or a later release wrote them")
    return stored[1:]


class NoteShelf:
    """Records on a shelf. Redis has each as a note: a version, and what follows the label."""

    def __init__(self, stored: Mapping[str, bytes], letter: str, versions: bytes) -> None:
        """A note's name is the `letter` and its cascade's hashes. The last version is written."""
        self.shelf, self._letter, self._version = Shelf(np.zeros(1)), letter, versions[-1:]
        self._changes: dict[str, bytes | None] = {}
        if own := {n[1:]: body_of(data, versions) for n, data in stored.items() if n[0] == letter}:
            self._shelve(*unspelled(list(own)), list(own.values()))

    def get(self, keys: Keys, checks: Keys) -> list[bytes]:
        """Return these cascades' records, with an empty one for each that has none."""
        places, text, labels = self.shelf.find(keys, checks), self.shelf.text, self.shelf.labels
        return [
            text[at + _LABEL : at + int(labels[at]["length"])].tobytes() if at >= 0 else b""
            for at in places.tolist()
        ]

    def put(self, keys: Keys, checks: Keys, bodies: list[bytes]) -> None:
        """Replace the records of these distinct cascades."""
        self._take(self.shelf.find(keys, checks))
        self._shelve(keys, checks, bodies)
        for name, body in zip(spelled(keys, checks), bodies, strict=True):
            self._changes[self._letter + name] = self._version + body

    def forget(self, keys: Keys, checks: Keys) -> None:
        if self.shelf.count:
            found = (places := self.shelf.find(keys, checks)) >= 0
            self._take(places)
            names = spelled(keys[found], checks[found])
            self._changes.update((self._letter + name, None) for name in names)

    def changes(self) -> dict[str, bytes | None]:
        """Return the notes that changed since the last call, with None for one that goes."""
        self.shelf.tidy()
        changes, self._changes = self._changes, {}
        return changes

    def _shelve(self, keys: Keys, checks: Keys, bodies: list[bytes]) -> None:
        records = Spans.of(bytes(_LABEL) + body for body in bodies)
        labels = labels_of(data := records.arrays[0].copy())
        labels["tag"][records.starts], labels["length"][records.starts] = LIVE, records.lengths
        labels["key"][records.starts], labels["check"][records.starts] = keys, checks
        self.shelf.put(data, records.starts)

    def _take(self, places: Places) -> None:
        if len(places := places[places >= 0]):
            self.shelf.take(places)
