"""Turns a post into *terms*: the words, hashtags and links by which it is compared with others.

A term is a hash. Its lowest byte gives its kind, and how common it is in any language.
"""

import functools
import html
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from pipeline.rules.words import UNSPACED, folded, spaced
from pipeline.schema.posts import Post, items_of
from pipeline.schema.shared_links import plain_link, shared_links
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
_MOST_TERMS = 80

_KIND_AND_LEVEL = [(code >> 6, code & 63) for code in range(256)]
WEIGHT = [_WEIGHTS[kind] for kind, _ in _KIND_AND_LEVEL]
"""The weight of a term, by its lowest byte."""
USUAL_SHARE = [_RAREST[kind] + _WORDS_A_POST * 10 ** (-n / 10) for kind, n in _KIND_AND_LEVEL]
"""The share of posts that would have a term by chance, by its lowest byte."""

_NO_WORDS = re.compile(r"(?:https?://|pic\.twitter\.com/)\S*|@[\w.-]+|\b(?:RT|via)\b")
_TAG = re.compile(r"[#＃](\w+)")
_PARTS_OF_TAG = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_ASCII_WORD = re.compile(r"[a-z0-9]{2,}")
_RUN = re.compile(f"{UNSPACED.pattern}+")
_ACCENTS = re.compile("[\u0300-\u036f]")
_GRAMMAR = re.compile("[\u3040-\u309f]+")  # Japanese writes its endings and particles in hiragana.
_FIRST_SYLLABIC = "\u3000"  # The scripts before it, such as Thai, have a character for a sound.


class Terms(NamedTuple):
    own: list[int]
    """The distinct terms of a post. Those that come only from hashtags are last."""
    untagged: int
    """How many come before those."""
    is_listed: bool
    """Whether the post's language has a list, which tells its common words from its rare ones."""


def terms_of(post: Post, stream: int) -> Terms:
    """Return a post's terms. Those of different streams, by their numbers, have none in common."""
    text = f"{post.text or ''}\n{post.link_title or ''}"
    text = html.unescape(text) if "&" in text else text
    if "/" in text or "@" in text:
        text = _NO_WORDS.sub(" ", text)
    tags = items_of(post.tags)
    if "#" in text or "＃" in text:
        tags, text = [*_TAG.findall(text), *tags], _TAG.sub(" ", text)
    words = list(_words(text))
    found = dict.fromkeys(list(filter(None, words))[:_MOST_TERMS])
    unknown = sum([term & 63 == _UNKNOWN for term in words])
    sites = []
    for link in filter(None, [post.url and plain_link(post.url), *shared_links(post)]):
        if "/" in link:
            found[_term(link, LINK, _UNKNOWN)] = None
        else:  # A site's front page says as little as a hashtag.
            sites.append(_term(link, WORD, _UNKNOWN))
    untagged = len(found)
    found |= dict.fromkeys([*(term for tag in tags[:20] for term in _of_tag(tag)), *sites])
    own = [term ^ stream << 8 for term in found] if stream else list(found)
    return Terms(own, untagged, unknown <= max(_MOST_UNKNOWN * len(words), 3))


def stream_number(name: str) -> int:
    return xxh3_64_intdigest(name.encode()) >> 16


def _words(text: str) -> Iterable[int]:
    """Return a term for each word or piece, or 0 where it is too common."""
    if text.isascii():
        return map(_of_word, _ASCII_WORD.findall(text.lower()))
    runs = _RUN.findall(folded(text))
    words = (word for word in spaced(_RUN.sub(" ", text)).split() if len(word) > 1)
    return [*map(_of_word, words), *(term for run in runs for term in _pieces(run))]


@functools.lru_cache(maxsize=200_000)
def _of_word(word: str) -> int:
    level = _levels().get(stem := _stem(word), _UNKNOWN)
    return _term(stem, WORD, level) if level >= _COMMON else 0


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
def _of_tag(tag: str) -> list[int]:
    """Return the terms of a hashtag and of its words, so that #HighPark meets High Park."""
    level = _levels().get(name := _unaccented(folded(tag)), _UNKNOWN)
    words = " ".join(_PARTS_OF_TAG.findall(tag)) if tag.isascii() else tag
    return list(filter(None, [_term(name, TAG, level) * (level >= _COMMON), *_words(words)]))


def _term(text: str, kind: int, level: int) -> int:
    return xxh3_64_intdigest(text.encode()) >> 12 << 8 | kind << 6 | level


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
