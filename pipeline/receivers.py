"""Receivers as users write them: `pager=https://HOST/PATH`. No error here repeats a URL."""

import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

_NAME = r"[A-Za-z0-9_.-]{1,40}"
_BETWEEN = re.compile(rf"[\s,]*\s|,(?=(?:{_NAME}=)?https?://)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Receiver:
    name: str
    """Its position is stored under this, so that the URL can change."""
    slack: bool
    url: str = field(repr=False)


def parse_receivers(text: str, kind: str) -> list[Receiver]:
    """Those of the setting `kind`, which is also the name of one that has none."""
    receivers = []
    for number, part in enumerate(filter(None, _BETWEEN.split(text)), 1):
        named = re.match(rf"({_NAME})=(.*)", part)
        name, url = named.groups() if named else (kind, part)
        if not _is_url(url):
            raise ValueError(
                f"write receiver {number} as https://HOST/PATH or NAME=https://HOST/PATH, in "
                "ASCII; a name is up to 40 letters, digits, dots, dashes and underscores"
            )
        receivers.append(Receiver(name, kind == "slack", url))
    return receivers


def _is_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        host = (url.hostname or "").encode("idna")
        plain = re.fullmatch(r"[!-~]+", text) and "\\" not in url.netloc
        return bool(plain and host and url.scheme in ("http", "https") and url.port != 0)
    except ValueError:
        return False
