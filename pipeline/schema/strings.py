"""Columns of bytes and of text, each in one buffer, with no Python object for a row."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Places = NDArray[np.int64]

_HIGH, _LOW = rb"\\u[dD][89abAB][0-9a-fA-F]{2}", rb"\\u[dD][c-fC-F][0-9a-fA-F]{2}"
_SURROGATE = re.compile(rb"(\\\\|%s%s)|%s|%s" % (_HIGH, _LOW, _HIGH, _LOW))
_ENCODED_SURROGATES = re.compile(rb"(?:\xed[\xa0-\xbf][\x80-\xbf])+")


@dataclass(frozen=True, slots=True, eq=False)
class Spans(Sequence[Any]):
    """A sequence of bytes, with None where the length is negative.

    A slice or an array of rows selects a column that shares the buffer.
    """

    data: bytes
    starts: Places
    lengths: Places

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Return the values as a column, unless they are one."""
        if isinstance(values, cls):
            return values
        parts = list(values)
        lengths = np.array([-1 if part is None else len(part) for part in parts], np.int64)
        return cls.end_to_end(b"".join(filter(None, parts)), lengths)

    @classmethod
    def end_to_end(cls, data: bytes, lengths: Places) -> Self:
        """Return the column whose rows lie one after the other in a buffer."""
        return cls(data, _starts(lengths), lengths)

    @classmethod
    def absent(cls, count: int) -> Self:
        return cls(b"", np.zeros(count, np.int64), np.full(count, -1))

    @classmethod
    def joined(cls, parts: Sequence["Spans"]) -> Self:
        """Return the rows of all the parts, in a buffer that holds each of their buffers once."""
        buffers = {id(part.data): part.data for part in parts}
        sizes = np.array(list(map(len, buffers.values())))
        shifts = dict(zip(buffers, _starts(sizes), strict=True))
        starts = np.concatenate([part.starts + shifts[id(part.data)] for part in parts])
        return cls(b"".join(buffers.values()), starts, np.concatenate([p.lengths for p in parts]))

    @property
    def arrays(self) -> tuple[Bytes, Places, Places]:
        """The buffer, the starts and the lengths, as compiled code takes them."""
        starts, lengths = np.ascontiguousarray(self.starts), np.ascontiguousarray(self.lengths)
        return np.frombuffer(self.data, np.uint8), starts, lengths

    @property
    def known(self) -> NDArray[np.bool_]:
        return self.lengths >= 0

    @property
    def fills_buffer(self) -> bool:
        """Whether the lengths add up to the buffer's, as those of a damaged column may not."""
        return int(self.lengths.clip(0).sum()) == len(self.data)

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """Return the column with None in every row that is not `kept`."""
        return type(self)(self.data, self.starts, np.where(kept, self.lengths, -1))

    def patched(self, rows: NDArray[np.intp], values: Iterable[Any]) -> Self:
        """Return the column with other values in the given rows."""
        if not len(rows):
            return self
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        patched: Self = self.joined([self, self.of(values)])[order]
        return patched

    def packed(self) -> Self:
        """Return the same rows, end to end in a buffer that holds nothing else."""
        starts, sizes = _starts(self.lengths), self.lengths.clip(0)
        if len(self) and (self.starts - starts == self.starts[0]).all():
            own = self.data[self.starts[0] : self.starts[0] + sizes.sum()]
            return type(self)(bytes(own), starts, self.lengths)
        from pipeline.schema.copying import gathered  # It loads Numba, which is slow.

        return type(self)(gathered(self.data, self.starts, sizes), starts, self.lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        start, length = self.starts[index], self.lengths[index]
        if isinstance(start, np.ndarray):
            return type(self)(self.data, start, length)
        return None if length < 0 else self.data[start : start + length]

    def __iter__(self) -> Iterator[Any]:
        data, places = self.data, zip(self.starts.tolist(), self.lengths.tolist(), strict=True)
        return iter([None if length < 0 else data[at : at + length] for at, length in places])


class Strings(Spans):
    """A sequence of texts or None, kept as valid UTF-8."""

    __slots__ = ()

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        if isinstance(values, cls):
            return values
        return super().of([None if text is None else text.encode() for text in values])

    @property
    def encoded(self) -> Spans:
        return Spans(self.data, self.starts, self.lengths)

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return found.decode() if isinstance(found, bytes) else found

    def __iter__(self) -> Iterator[Any]:
        return iter([None if text is None else text.decode() for text in super().__iter__()])


def _starts(lengths: Places) -> Places:
    sizes = np.maximum(lengths, 0)
    return np.cumsum(sizes) - sizes


def mended(text: str) -> str:
    """Return a text with U+FFFD for each lone surrogate, such as the half of an emoji."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def mended_utf8(data: bytes) -> bytes:
    """Return UTF-8 with U+FFFD for each lone surrogate that was encoded like a character."""
    return _ENCODED_SURROGATES.sub(
        lambda found: mended(found[0].decode(errors="surrogatepass")).encode(), data
    )


def mended_json(data: bytes) -> bytes:
    """Return JSON with U+FFFD for each lone surrogate, whether it is escaped or encoded."""
    return _SURROGATE.sub(lambda found: found[1] or rb"\ufffd", mended_utf8(data))
