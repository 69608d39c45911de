"""The commonest words of 42 languages, from the data of the wordfreq package."""

import zlib
from collections.abc import Iterator
from importlib.metadata import distribution

import msgpack

_FIRST_BYTES = 120_000  # Of each compressed list. Its frequent words come first.


def common_words(rarest: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each number below `rarest` with the words whose frequency is 10 ** -(number / 100).

    wordfreq's own reader would unpack every list whole, which takes several times as long.
    """
    folder = distribution("wordfreq").locate_file("wordfreq/data")
    for file in folder.glob("small_*.msgpack.gz"):  # type: ignore[attr-defined]
        unpacker = msgpack.Unpacker()
        unpacker.feed(zlib.decompressobj(wbits=31).decompress(file.read_bytes()[:_FIRST_BYTES]))
        count, _ = unpacker.read_array_header(), unpacker.unpack()  # A heading comes first.
        yield from ((number, unpacker.unpack()) for number in range(min(rarest, count - 1)))
