"""A story's label, which is the start of one of its posts."""

import html
import re

from pipeline.schema.posts import shortened

KEPT = 200
"""So many characters of each post are kept for this."""
_LONGEST = 120
_CLUTTER = re.compile(r"^(?:RT\s+@[\w.-]+:?\s*|\.\s*(?=@))+|(?:https?://|pic\.twitter\.com/)\S*")
_NO_CLUTTER = re.compile(r"[^\s&.Rhp]")


def label_of(text: str) -> str:
    text = html.unescape(text) if "&" in text else text
    text = _CLUTTER.sub(" ", text) if "/" in text or "@" in text else text
    if not text.isprintable() or "  " in text:  # The only printable space is the plain one.
        text = " ".join(text.split())
    return shortened(text.strip(), _LONGEST)


def has_label(text: str) -> bool:
    return bool(_NO_CLUTTER.match(text) or label_of(text))
