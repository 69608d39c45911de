"""Turns a post into *terms*: the words, hashtags and links by which it is compared with others.

A term is a hash. Its lowest byte gives its kind, and how common it is in any language.
"""

import functools
import html
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from hawkes_core.internal import borrowing
from pipeline.rules.words import UNSPACED, folded, spaced
from pipeline.schema.hashing import hashes_of
from pipeline.schema.posts import Post, items_of
from pipeline.schema.shared_links import plain_link, shared_links
from pipeline.schema.strings import Bytes, Spans, Strings
from pipeline.stages.stories.postings import Longs
from pipeline.stages.stories.word_lists import common_words

WORD, TAG, LINK, PIECE = range(4)
"""A `PIECE` is two or three characters of a script without spaces."""
_WEIGHTS = (1.0, 0.9, 3.0, 0.6)
_RAREST = (1.3e-4, 1.3e-4, 1.3e-4, 1e-3)  # The least share of posts that a term is taken to be in.
_WORDS_A_POST = 9.7  # This turns a word's frequency into a share of posts, and errs high.
# A frequency is 10 ** -(level / 10). Words below the first level are too common to be terms.
_COMMON, _VERY_COMMON, _RARE = 33, 26, 45
_UNKNOWN, _MOST_UNKNOWN = 63, 0.8  # The level of a word that is in no list; a share of a post.
_STEM = 6
_MOST_WORDS, MOST_TERMS = 80, 256  # Of a post; the rest of its terms are links and hashtags.

_KIND_AND_LEVEL = [(code >> 6, code & 63) for code in range(256)]
WEIGHT = [_WEIGHTS[kind] for kind, _ in _KIND_AND_LEVEL]
"""The weight of a term, by its lowest byte."""
USUAL_SHARE = [_RAREST[kind] + _WORDS_A_POST * 10 ** (-n / 10) for kind, n in _KIND_AND_LEVEL]
"""The share of posts that would have a term by chance, by its lowest byte."""

_NO_WORDS = re.compile(r"(?:https?://|pic\.twitter\.com/)\S*|@[\w.-]+|\b(?:RT|via)\b")
_TAG = re.compile(r"[#＃](\w+)")
_PARTS_OF_TAG = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_RUN = re.compile(f"{UNSPACED.pattern}+")
_ACCENTS = re.compile("[\u0300-\u036f]")
_GRAMMAR = re.compile("[\u3040-\u309f]+")  # Japanese writes its endings and particles in hiragana.
_FIRST_SYLLABIC = "\u3000"  # The scripts before it, such as Thai, have a character for a sound.
_IN_WORDS = np.array([code > 127 or chr(code).isalnum() for code in range(256)])
_PLURAL = ord("s")

Part = tuple[str, Sequence[int]]
"""Words, each without accents and in lower case unless it is ASCII, and other terms."""


class Terms(NamedTuple):
    own: Longs
    """Each post's distinct terms, end to end. Those that come only from its hashtags are last."""
    counts: Longs
    untagged: Longs
    """How many of each post's come before those."""
    is_listed: NDArray[np.bool_]
    """Whether its language has a list, which tells its common words from its rare ones."""


def terms_of(posts: Sequence[Post], streams: Longs) -> Terms:
    """Return posts' terms. Those of different streams, by their numbers, have none in common."""
    texts, others = list[str](), list[int]()
    for post in posts:
        body, tagged, own = _parts(post)
        texts += body, tagged
        others += own
    column = Strings.of(texts)
    data = column.data.lower()
    (starts, lengths), ends = (
        np.empty((2, len(data) // 2), np.int64),
        np.empty(len(texts), np.int64),
    )
    count = _find_stems(np.frombuffer(data, np.uint8), column.lengths, starts, lengths, ends)
    stems = _hashed(Spans(data, starts[:count], lengths[:count]))
    sizes, is_listed = np.empty((2, len(posts)), np.int64), np.empty(len(posts), bool)
    found = Terms(np.empty(count + len(others), np.int64), sizes[0], sizes[1], is_listed)
    used = _gather(stems, ends, np.array(others, np.int64), streams, _listed_stems(), found)
    return found._replace(own=found.own[:used])


def stream_number(name: str) -> int:
    return xxh3_64_intdigest(name.encode()) >> 16


def _parts(post: Post) -> tuple[str, str, Sequence[int]]:
    """Return a post's words, its hashtags' words, and the other terms of each, closed by a 0."""
    text = f"{post.text or ''}\n{post.link_title}" if post.link_title else post.text or ""
    text = html.unescape(text) if "&" in text else text
    if "/" in text or "@" in text:
        text = _NO_WORDS.sub(" ", text)
    tags = items_of(post.tags)
    if "#" in text or "＃" in text:
        tags, text = [*_TAG.findall(text), *tags], _TAG.sub(" ", text)
    words, pieces = _part(text)
    links = shared_links(post)
    if not (tags or links or post.url):
        return words, "", (*pieces, 0, 0)
    own, of_tags = [*pieces], [_of_tag(tag) for tag in tags[:20]]
    tagged = [term for _, terms in of_tags for term in terms]
    for link in filter(None, [post.url and plain_link(post.url), *links]):
        if "/" in link:
            own.append(_term(link, LINK, _UNKNOWN))
        else:  # A site's front page says as little as a hashtag.
            tagged.append(_term(link, WORD, _UNKNOWN))
    return words, " ".join([words for words, _ in of_tags]), (*own, 0, *tagged, 0)


def _part(text: str) -> Part:
    if text.isascii():
        return text, ()
    words, pieces = text.split(), list[int]()
    for place, word in enumerate(words):
        if not word.isascii():
            words[place], own = _beyond_ascii(word)
            pieces += own
    return " ".join(words), pieces


@functools.lru_cache(maxsize=50_000)
def _beyond_ascii(text: str) -> Part:
    pieces = [term for run in _RUN.findall(folded(text)) for term in _pieces(run)]
    return _unaccented(spaced(_RUN.sub(" ", text))), pieces


def _pieces(run: str) -> Iterator[int]:
    levels, size = _levels(), 3 if run < _FIRST_SYLLABIC else 2
    for piece in (run[at : at + size] for at in range(len(run) - size + 1)):
        level, letters = (
            levels.get(piece, _UNKNOWN),
            min(levels.get(letter, _UNKNOWN) for letter in piece),
        )
        if level >= _COMMON and letters >= _VERY_COMMON and not _GRAMMAR.fullmatch(piece):
            yield _term(piece, PIECE, level)


@functools.lru_cache(maxsize=10_000)
def _of_tag(tag: str) -> Part:
    """Return a hashtag's words too, so that #HighPark meets High Park."""
    level = _levels().get(name := _unaccented(folded(tag)), _UNKNOWN)
    words, pieces = _part(" ".join(_PARTS_OF_TAG.findall(tag)) if tag.isascii() else tag)
    return words, [_term(name, TAG, level)] * (level >= _COMMON) + [*pieces]


def _term(text: str, kind: int, level: int) -> int:
    return xxh3_64_intdigest(text.encode()) >> 12 << 8 | kind << 6 | level


def _hashed(texts: Spans) -> Longs:
    """Return what `_term` does for each text, but for its lowest byte."""
    return (hashes_of(texts) >> 12 << 8).view(np.int64)


def _unaccented(word: str) -> str:
    if word.isascii():
        return word
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", word)))


def _stem(word: str) -> str:
    """Return the start of a word, which its forms in many languages have in common."""
    word = _unaccented(word)
    return (word.removesuffix("s") if len(word) > 3 else word)[:_STEM]


@functools.cache
def _levels() -> dict[str, int]:
    """Return the level of each common stem, in the language in which it is most common."""
    found: dict[str, int] = {}
    for hundredths, words in sorted(common_words(10 * _RARE), key=lambda pair: -pair[0]):
        found |= dict.fromkeys(map(_stem, words), round(hundredths / 10))
    return found


@functools.cache
def _listed_stems() -> Longs:
    """Return a hash table of the terms of the common stems."""
    table = np.zeros(2 << len(levels := _levels()).bit_length(), np.int64)
    _fill(table, _hashed(Strings.of(levels)) | np.array(list(levels.values())))
    return table


@borrowing
def _fill(table: Longs, terms: Longs) -> None:
    for term in terms:
        table[_cell(table, term)] = term


@borrowing
def _cell(table: Longs, term: int) -> int:
    cell = (term >> 8) & (len(table) - 1)
    while table[cell] and table[cell] >> 8 != term >> 8:
        cell = (cell + 1) & (len(table) - 1)
    return cell


@borrowing
def _find_stems(data: Bytes, sizes: Longs, starts: Longs, lengths: Longs, ends: Longs) -> int:
    """Find the `_stem` of each word of two or more letters, in texts that lie end to end. Return
    how many there are, and put into `ends` how many there are up to the end of each text."""
    at = count = 0
    for text in range(len(sizes)):
        end = at + sizes[text]
        while at < end:
            start, letters, length = at, 0, 0
            while at < end and _IN_WORDS[data[at]]:
                letters += data[at] >> 6 != 2  # Other bytes go on with a character.
                at, length = at + 1, length + (letters <= _STEM)
            if letters > 1:
                starts[count] = start
                lengths[count] = length - (3 < letters <= _STEM and data[at - 1] == _PLURAL)
                count += 1
            at += at < end
        ends[text] = count
    return count


@borrowing
def _gather(
    stems: Longs, ends: Longs, others: Longs, streams: Longs, listed: Longs, found: Terms
) -> int:
    """Fill in each post's terms from those of its two parts. Return how many there are in all."""
    word = other = used = 0
    for post in range(len(streams)):
        first, salt = used, streams[post] << 8
        for part in range(2):
            words = unknown = taken = 0
            while word < ends[2 * post + part] or others[other]:
                if word < ends[2 * post + part]:
                    term, word = (
                        listed[_cell(listed, stems[word])] or stems[word] | _UNKNOWN,
                        word + 1,
                    )
                else:
                    term, other = others[other], other + 1
                is_word = part == 0 and term >> 6 & 3 != LINK
                words, unknown = words + is_word, unknown + (is_word and term & 63 == _UNKNOWN)
                if term & 63 >= _COMMON and not (is_word and taken == _MOST_WORDS):
                    used, taken = _add(found.own, first, used, term ^ salt), taken + is_word
            other += 1
            if part == 0:
                found.untagged[post] = used - first
                found.is_listed[post] = unknown <= max(_MOST_UNKNOWN * words, 3)
        found.counts[post] = used - first
    return used


@borrowing
def _add(terms: Longs, first: int, end: int, term: int) -> int:
    """Put a term at the end of some others, if it is new and there is room. Return the new end."""
    is_new = True
    for at in range(first, end):
        is_new &= terms[np.uint64(at)] != term
    terms[end] = term
    return end + (is_new and end - first < MOST_TERMS)
