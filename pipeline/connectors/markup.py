"""The words of a post that a platform gives as HTML."""

import html
import re

_BREAK, _TAG = re.compile(r"<br ?/?>|</?p>"), re.compile(r"<[^<>]*>")


def plain_text(markup: str) -> str:
    """Return the text without its tags, with a line break between paragraphs."""
    lines = _BREAK.sub("\n", markup.replace("</p><p>", "\n"))
    return html.unescape(_TAG.sub("", lines)).strip()
