"""A file as blocks of whole UTF-8 lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
import zstandard

from pipeline.connectors.files.source import Source
from pipeline.errors import UserError
from pipeline.infra.lookahead import ahead

BLOCK_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 26

_ARRAY = re.compile(rb"\s*\[\s*\{")
_STRINGS = re.compile(rb'(?:[^"]*+"(?:[^"\\]++|\\.)*+")*+')
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook that is packed again; unpack it once",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind; save it as .xlsx or CSV",
    b"PAR1\x15": "a compressed Parquet file; unpack it",
}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16's, which it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Block(NamedTuple):
    """Consecutive lines of a file, each of which ends in a line feed."""

    data: bytes
    first_line: int
    lines: int


def read_blocks(file: io.BufferedReader, source: Source) -> Generator[Block]:
    """Yield a file's lines. If it is damaged, the lines before count and one is rejected.

    Bytes that are not valid in the file's encoding come out as invalid UTF-8.
    """
    damage: list[str] = []
    chunks = _gathered(_decompressed(file), damage)
    # A pipe can block for ever, and a thread that waited on it would outlast Ctrl-C.
    text = _line_feeds(_utf8(ahead(chunks) if file.seekable() else chunks, source))
    line, rest, overlong, in_array = 1, b"", False, None
    for chunk, following in pairwise(chain(filter(None, text), [b""])):
        if in_array is None:
            in_array = bool(_ARRAY.match(chunk))
        if not (following or damage or chunk.endswith(b"\n")):
            chunk += b"\n"
        if overlong:
            _, found, chunk = chunk.partition(b"\n")
            overlong, line = not found, line + len(found)
        if end := chunk.rfind(b"\n") + 1:
            data, rest = rest + memoryview(chunk)[:end], chunk[end:]
            lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            yield Block(data, line, lines)
            line += lines
        elif in_array and (whole := _STRINGS.match(rest + chunk)) and whole.end():
            data, rest = whole[0] + b"\n", (rest + chunk)[whole.end() :]
            yield Block(data, line, 1)  # JSON does not mind a break after a string.
        elif len(rest := rest + chunk) > MAX_LINE_BYTES:
            source.reject([(line, f"the line is over {MAX_LINE_BYTES >> 20} MiB long")])
            rest, overlong = b"", True
    if damage:
        # The unfinished line may look whole, with a number cut short.
        source.reject([(line, f"the file breaks off here ({damage[0]})")])
        source.note(f"cut off or damaged; nothing from line {line} on could be read")


def _decompressed(file: io.BufferedReader) -> Iterator[bytes]:
    magic = file.peek(10)
    if magic.startswith(b"\x1f\x8b"):
        yield from _gunzipped(file)
        return
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        yield from _unzstd(file)
        return
    read: Callable[[int], bytes] = file.read
    if magic.startswith(b"BZh") and magic[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        read = bz2.BZ2File(file).read1
    elif magic.startswith(b"\xfd7zXZ\x00"):
        read = lzma.LZMAFile(file).read1  # noqa: SIM115  # The caller closes the file.
    while chunk := read(BLOCK_BYTES):
        yield chunk


def _gunzipped(file: io.BufferedReader) -> Iterator[bytes]:
    """Yield a gzip file's content. Unlike `gzip`, with its 8 KiB steps, it rarely needs the GIL."""
    data = file.read(BLOCK_BYTES)
    while data:  # One round for each member of the file.
        member = zlib.decompressobj(wbits=31)
        while not member.eof:
            data = data or file.read(BLOCK_BYTES)
            chunk = member.decompress(data, BLOCK_BYTES)
            if not (data or chunk or member.eof):
                raise EOFError("the gzip data ends early")
            yield chunk
            data = member.unconsumed_tail
        data = (member.unused_data + file.read(BLOCK_BYTES)).lstrip(b"\0")


def _unzstd(file: io.BufferedReader) -> Iterator[bytes]:
    """Yield zstd content in small steps, as 1 KB can hold 32 MB. Reddit needs the widest window."""
    reader, data = zstandard.ZstdDecompressor(max_window_size=1 << 31), file.read(1024)
    while data:  # One round for each frame.
        frame = reader.decompressobj()
        while not frame.eof:
            if not (data := data or file.read(1024)):
                raise EOFError("the zstd data ends early")
            yield frame.decompress(data)
            data = b""
        data = frame.unused_data or file.read(1024)


def _gathered(pieces: Iterable[bytes], damage: list[str]) -> Iterator[bytes]:
    """Join pieces into large chunks. A failure to read ends them, and is added to `damage`."""
    held: list[bytes] = []
    size = 0
    try:
        for piece in pieces:
            held.append(piece)
            if (size := size + len(piece)) >= BLOCK_BYTES:
                yield b"".join(held)
                held, size = [], 0
    except (
        EOFError,
        OSError,
        zlib.error,
        lzma.LZMAError,
        zstandard.ZstdError,
        BadZipFile,
    ) as error:
        damage.append(str(error))
    if size:
        yield b"".join(held)


def _utf8(chunks: Iterator[bytes], source: Source) -> Iterator[bytes]:
    first = next(chunks, b"")
    for magic, kind in _NOT_TEXT.items():
        if first.startswith(magic):
            raise UserError(f"{source.name} is {kind}")
    if first[257:263] in (b"ustar\0", b"ustar "):
        raise UserError(f"{source.name} is a tar archive; unpack it")
    encoding = _encoding(first, source.options.encoding)
    if encoding == "utf-8":
        yield from chain([first.removeprefix(codecs.BOM_UTF8)], chunks)
        return
    try:
        for text in codecs.iterdecode(chain([first], chunks), encoding, "replace"):
            # As a lone surrogate, what cannot be decoded spoils an id and is mended in words.
            yield text.replace("\ufffd", "\udfff").encode(errors="surrogatepass")
    except UnicodeError as error:
        raise UserError(f"{source.name} is not {encoding} ({error}); check --encoding") from None


def _encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if given:
        return codecs.lookup(given).name
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(chunks, b"")
    old_mac = first.count(b"\r", 0, 1 << 16) > 2 * first.count(b"\n", 0, 1 << 16)
    held = b""
    for chunk in chain([first], chunks):
        if held or b"\r" in chunk:
            chunk = held + chunk
            held = b"\r" if chunk.endswith(b"\r") else b""  # Its line feed may start the next one.
            chunk = chunk.removesuffix(held).replace(b"\r\n", b"\n")
        yield chunk.replace(b"\r", b"\n") if old_mac else chunk
