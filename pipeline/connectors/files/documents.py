"""Cutting JSON text into its objects: one a line, in an array, or spread over lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import msgspec

from pipeline.connectors.files.blocks import MAX_LINE_BYTES, Block
from pipeline.schema.strings import mended_json

# A string ends with its line at the latest, so that one cut short cannot swallow the file.
_STRING = rb'"(?:[^"\\\n]++|\\.?)*+"?'
_TO_BRACE = re.compile(rb'(?:[^"{}]++|%s)*+' % _STRING)
_BETWEEN = re.compile(rb"[\s,\[\]\x1a]*+")
_STRAY = re.compile(rb'(?:[^"{\]\n,]++|%s)++' % _STRING)
_INDENT = re.compile(rb"[ \t]*")
_DOCUMENT = re.compile(rb"\s*(?:\[\s*[\[\]{]|\{[ \t]*\n\s*\")")
_SAMPLE_BYTES = 1 << 18
_skim = msgspec.json.Decoder(msgspec.Raw).decode

Rejections = list[tuple[int, str]]
"""Each rejection is a line and a cause. Many objects can share a line."""


@dataclass(slots=True)
class Pieces:
    """The texts that should each be one object, with the lines where they start."""

    texts: list[bytes] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    blank: int = 0
    unread: Rejections = field(default_factory=list)


def split(blocks: Iterable[Block]) -> Iterator[Pieces]:
    """Yield the pieces that end in each block."""
    blocks = iter(blocks)
    for block in blocks:
        if block.data.strip():
            cut = _by_braces if _is_document(block.data) else _by_lines
            yield from cut(chain([block], blocks))
            return
        yield Pieces(blank=block.lines)


def _is_document(data: bytes) -> bool:
    if _DOCUMENT.match(data):
        return True
    if _whole([data.lstrip().partition(b"\n")[0]]):
        return False
    # Either the first line is damaged, or objects do not keep to lines: see which reads more.
    sample = [Block(data[:_SAMPLE_BYTES] + b"\n", 1, 0)]
    lines, braces = (
        _whole(text for pieces in cut(sample) for text in pieces.texts)
        for cut in (_by_lines, _by_braces)
    )
    return braces > 2 * lines


def _whole(texts: Iterable[bytes]) -> int:
    """Count the bytes in those of `texts` that are valid JSON, lone numbers and the like aside."""
    size = 0
    for text in texts:
        try:
            size += len(_skim(mended_json(text))) * text.lstrip().startswith((b"{", b'"{'))
        except (msgspec.DecodeError, ValueError, RecursionError):
            continue
    return size


def _by_lines(blocks: Iterable[Block]) -> Iterator[Pieces]:
    for block in blocks:
        texts = block.data.split(b"\n")[:-1]
        lines = [n for n, text in enumerate(texts, block.first_line) if text.strip(b" \t\r\x1a")]
        if blank := len(texts) - len(lines):
            texts = [texts[n - block.first_line] for n in lines]
        yield Pieces(texts, lines, blank)


@dataclass(slots=True)
class _Object:
    """An object whose end has not been reached."""

    line: int
    indent: bytes | None
    """What comes before its brace, if that starts a line."""
    depth: int = 1
    size: int = 0
    parts: list[bytes] = field(default_factory=list)

    def extend(self, data: bytes, start: int, at: int) -> int:
        """Take `data` from `start`, looking from `at` for the object's end. Gives where it is."""
        while self.depth and (at := _end(_TO_BRACE, data, at)) < len(data):
            if data[at] == ord("}"):
                self.depth -= 1
            elif self._is_sibling(data, start, at):
                self.depth = 0
                break
            else:
                self.depth += 1
            at += 1
        self.size += at - start
        if self.size <= MAX_LINE_BYTES:
            self.parts.append(data[start:at])
        return at

    def add_to(self, pieces: Pieces) -> None:
        if self.size > MAX_LINE_BYTES:
            pieces.unread.append((self.line, f"the object is over {MAX_LINE_BYTES >> 20} MiB long"))
        else:
            pieces.texts.append(b"".join(self.parts))
            pieces.lines.append(self.line)

    def _is_sibling(self, data: bytes, start: int, at: int) -> bool:
        """Tell whether this object was cut short, by the layout of the next, which is at `at`."""
        if self.indent is None or _indent(data, at) != self.indent:
            return False
        opening = b"".join([*self.parts[:1], data[start : min(at, start + _SAMPLE_BYTES)]])
        first, _, rest = opening.partition(b"\n")
        if not rest.strip():
            return not first.rstrip().endswith((b"[", b":"))
        return _end(_INDENT, rest, 0) > len(self.indent)


def _by_braces(blocks: Iterable[Block]) -> Iterator[Pieces]:
    """Yield the outermost objects. Commas and the brackets of arrays only part them."""
    current: _Object | None = None
    arrays = line = 0
    for block in blocks:
        pieces, data, line, at = Pieces(), block.data, block.first_line, 0
        while at < len(data):
            start = at
            if current is not None:
                at = current.extend(data, start, at)
            elif (at := _end(_BETWEEN, data, at)) > start:
                arrays += data.count(b"[", start, at) - data.count(b"]", start, at)
            elif data[at] == ord("{"):
                current = _Object(line, _indent(data, at))
                at = current.extend(data, start, at + 1)
            else:
                at = _end(_STRAY, data, at)
                pieces.unread.append((line, "not a JSON object"))
            line += data.count(b"\n", start, at)
            if current is not None and not current.depth:
                current.add_to(pieces)
                current = None
            if len(pieces.texts) == 20_000:  # One line may hold a whole array.
                yield pieces
                pieces = Pieces()
        yield pieces
    last = Pieces()
    if current is not None:
        current.add_to(last)
    elif arrays > 0:
        last.unread.append((line - 1, "the file breaks off here (the array is not closed)"))
    yield last


def _end(pattern: re.Pattern[bytes], data: bytes, at: int) -> int:
    match = pattern.match(data, at)
    return match.end() if match else at


def _indent(data: bytes, at: int) -> bytes | None:
    start = data.rfind(b"\n", max(at - 40, 0), at) + 1
    return data[start:at] if (start or at < 40) and not data[start:at].strip() else None
