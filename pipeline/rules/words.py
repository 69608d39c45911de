"""Text as words, so that rules and searches agree on what a post contains."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from xxhash import xxh3_64_intdigest

from pipeline.schema.posts import Post, items_of

# Thai, Lao, Tibetan, Burmese, Khmer, kana and Han have no spaces, and Korean joins its particles.
UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\U00020000-\U0003ffff]"
)
_OPTIONAL = re.compile("[\u0591-\u05bd\u05bf\u05c1\u05c2\u0640\u064b-\u0652\u0307\ufe00-\ufe0f]")
# The sign in an e-mail address. After a script without spaces, it starts a mention.
_ADDRESS = re.compile(rf"@(?<=\w@)(?<![\W_]_@)(?<!^_@)(?<!{UNSPACED.pattern}@)(?=[\w-]+\.\w)")
# Signs that Unicode spells with several letters, such as ™, which would join the word before.
_LETTERED = re.compile(
    "[\u20a8\u2100-\u2101\u2103\u2105\u2106\u2109\u2116\u2120-\u2122\u213b\U0001f16a-\U0001f16c]"
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]|\s*[0-9]{16,}\s*$")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_HASH = re.compile(rf"[#＃](?:(?<![\w&/].)|(?<={UNSPACED.pattern}.))")
_JOINERS, _AFTER_EMOJI = "\u200c\u200d", "\ufe0f\u20e3"
# The shortener's paths hold only letters and digits, so whatever follows one is text again.
_LINK = re.compile(
    r"(?P<short>https?://t\.co/[a-z0-9]+)|https?://(?:(?![,;]https?://)[^\s<>\"])+",
    re.IGNORECASE | re.ASCII,
)
_SITE = re.compile(r"[^/]*//[^/?#]*")
_CLOSERS = {")": "(", "]": "[", "}": "{"}

_TRACKING = re.compile(r"(?<=[?&])utm_\w+=[^&#]*&?")


class _Spacing(dict[int, str]):
    """A table of what each character becomes in `spaced`, filled in as characters are met."""

    def __missing__(self, code: int) -> str:
        letter = chr(code)
        kind = unicodedata.category(letter)
        if (kind == "Cf" and letter != "\u200b") or _OPTIONAL.match(letter):
            becomes = ""
        elif letter in "#@" or kind[0] == "S" or (kind[0] in "LMN" and UNSPACED.match(letter)):
            becomes = f" {letter} "
        else:
            becomes = letter if kind[0] in "LMN" or letter == "_" else " "
        self[code] = becomes
        return becomes


_SPACING = _Spacing()


def folded(text: str) -> str:
    """Return the one spelling of all cases and Unicode forms of the text."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def spaced(text: str) -> str:
    """Return the text's folded words, each between spaces.

    A symbol, and a character of a script without spaces, is a word by itself.
    """
    return f" {' '.join(_ADDRESS.sub(' ', folded(text)).translate(_SPACING).split())} "


def searched(text: str) -> str:
    """Return the form of a post's text that holds the `spaced` form of each phrase it contains.

    A text such as `_acme_` or `Acme™` gets a second line, in which its words stand free.
    """
    written = spaced(text)
    free = spaced(_LETTERED.sub(r" \g<0> ", text)) if _LETTERED.search(text) else written
    if "_" in free:
        # In a mention or a hashtag, an underscore is part of the name.
        pairs = pairwise(["", *free.split()])
        words = (word if sign in ("@", "#") else word.strip("_") for sign, word in pairs)
        free = f" {' '.join(filter(None, words))} "
    return written if free == written else f"{written}\n{free}"


def split_star(entry: str) -> tuple[str, bool]:
    """Return an entry without the star that makes it a prefix, and whether it had one."""
    stem, star, rest = entry.rstrip().replace("＊", "*").partition("*")
    if (
        star
        and stem
        and not rest
        and (unicodedata.category(stem[-1])[0] in "LMN" or stem[-1] == "_")
    ):
        return stem, True
    return entry, False


def has_words(text: str) -> bool:
    return (text[:1].isascii() and text[:1].isalnum()) or not spaced(text).isspace()


def account(name: str) -> str:
    return folded(name).strip().removeprefix("@")


def passages(post: Post) -> list[str]:
    """Return the texts in which a post's words are looked for. No phrase spans two of them.

    A link loses its tracking parameters, as `utm_source=facebook` is not about Facebook.
    """
    found = [post.text, post.link_title, *(f"#{tag}" for tag in items_of(post.tags))]
    return [*filter(None, found), *(_TRACKING.sub("", one) for one in items_of(post.links))]


def languages(post: Post) -> list[str]:
    return list(dict.fromkeys(filter(None, [post.lang, *items_of(post.langs)])))


def hashtag(tag: str) -> str:
    """Return the one spelling of a hashtag, with its sign."""
    return "#" + _OPTIONAL.sub("", folded(tag)).removeprefix("#")


def hashtags(post: Post) -> set[str]:
    """Return a post's hashtags. One in its text has a letter, and ends with its word."""
    found, text, end = items_of(post.tags), post.text or "", -1
    if "#" in text or "＃" in text:
        for start, one in _written_links(text):
            text = text[:start] + " " * len(one) + text[start + len(one) :]
        for sign in _HASH.finditer(text):
            if sign.start() != end:  # This one would close a tag, as on Weibo.
                end = _end_of_word(text, sign.end())
                tag = text[sign.end() : end].rstrip(_JOINERS)
                found += [tag] * any(map(str.isalpha, tag))
    return set(map(hashtag, found))


def _end_of_word(text: str, at: int) -> int:
    while at < len(text) and (_is_wordy(text[at]) or text[at] in f"_{_JOINERS}"):
        if text[at + 1 : at + 2] in (*_AFTER_EMOJI,):  # This letter or digit starts an emoji.
            break
        at += 1
    return at


def _is_wordy(letter: str) -> bool:
    return unicodedata.category(letter)[0] in "LMN"


def link(address: str) -> str:
    """Return the one spelling of a link: with its site in lower case, and without tracking."""
    if (site := _SITE.match(address)) is None:
        return address
    rest, tracked = _TRACKING.subn("", address[site.end() :])
    rest = re.sub(r"[?&](?=#|$)", "", rest) if tracked else rest
    return site[0].lower() + ("" if rest == "/" else rest)


def links(post: Post) -> set[str]:
    """Return a post's links. One in its text that was cut for display is left out."""
    listed, text = items_of(post.links), post.text or ""
    written = [
        one
        for start, one in _written_links(text)
        if not text.startswith("…", start + len(one)) and not any(n.startswith(one) for n in listed)
    ]
    return set(map(link, (*listed, *written)))


def _written_links(text: str) -> Iterator[tuple[int, str]]:
    """Yield where each link of a text starts, and the link without the text that follows it."""
    at = 0
    while found := _LINK.search(text, at):
        one = found["short"] or _without_text_after(found[0])
        at = found.start() + len(one)
        if one.partition("//")[2]:
            yield found.start(), one


def _without_text_after(run: str) -> str:
    """Cut a link at a sign beyond ASCII, or where another script follows a Latin word."""
    for at, letter in enumerate("" if run.isascii() else run):
        if not letter.isascii():
            is_latin = unicodedata.name(letter, "").startswith(("LATIN", "COMBINING"))
            joins_word = run[at - 1].isascii() and run[at - 1].isalnum()
            if not _is_wordy(letter) or (joins_word and not is_latin):
                run = run[:at]
                break
    depths = dict.fromkeys(_CLOSERS.values(), 0)
    for sign in re.finditer(r"[][(){}]", run):
        depths[opener := _CLOSERS.get(sign[0], sign[0])] += -1 if sign[0] in _CLOSERS else 1
        if depths[opener] < 0:
            run = run[: sign.start()]
            break
    return run.rstrip(".,;:!?'([{")


def digest(text: str | bytes) -> int:
    """Return a stable number below 2**53, which a float holds exactly."""
    return xxh3_64_intdigest(text.encode() if isinstance(text, str) else text) >> 11


def as_cell(text: str | None) -> str | None:
    """Return the text for a CSV file, with control characters spelled as escapes.

    It is behind an apostrophe if a spreadsheet would run it, or round it as a long number.
    """
    text = text and _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    return f"'{text}" if text and _FORMULA.match(text) else text
