"""Turning a setting's text into its value. Each raises a ValueError that says what is wrong."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any
from urllib.parse import urlsplit

import msgspec

from pipeline.rules.conditions import check_stars, check_watchlist
from pipeline.rules.parsing import Rule, parse_rules
from pipeline.schema.durations import name_duration, parse_duration
from pipeline.settings.receivers import parse_caps, parse_names, parse_receivers

log = logging.getLogger(__name__)

_MAX_HORIZON = 366 * 86400.0  # The slowest rate of the power law's mixture holds to a year.


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", text) or int(text) < least:
            raise ValueError(f"{text!r} is not a whole number from {least} to 999999999")
        return int(text)

    return parse


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"it must be one of {', '.join(choices)}")
        return text.lower()

    return parse


def switch(text: str) -> bool:
    if text.lower() not in ("on", "true", "yes", "1", "off", "false", "no", "0"):
        raise ValueError("it must be on or off")
    return text.lower() in ("on", "true", "yes", "1")


def several(parse: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def parse_all(text: str) -> tuple[float, ...]:
        if text.lower() == "none":
            return ()
        values = sorted({parse(part.strip()) for part in text.split(",")})
        if values[0] <= 0:
            raise ValueError("each must be above zero")
        return tuple(values)

    return parse_all


def labels(text: str) -> tuple[str, ...]:
    found = () if text.lower() == "none" else tuple(map(str.strip, text.lower().split(",")))
    if odd := [one for one in found if not re.fullmatch(r"!?[a-z][a-z0-9-]{0,38}", one)]:
        raise ValueError(f"{odd[0]!r} is not a label; write them like porn,!hide, or give none")
    return found


def horizon(text: str) -> float:
    if not 0 < (seconds := parse_duration(text)) <= _MAX_HORIZON:
        raise ValueError(f"it must be above 0 and at most {name_duration(_MAX_HORIZON)}")
    return seconds


def line(text: str) -> str:
    if re.search(r"[\x00\r\n\ud800-\udfff]", text):
        raise ValueError("it must be one line of UTF-8 text")
    return text


def header_text(text: str) -> str:
    if not (text.isascii() and text.isprintable()):  # No other can go into an HTTP header.
        raise ValueError("it must be one line of ASCII text")
    return text


def file_path(text: str) -> str:
    return os.path.expanduser(line(text))


def pem_path(text: str) -> str:
    if "-----BEGIN" in text:
        raise ValueError("give the path of a PEM file, not its content")
    return file_path(text)


def brokers(text: str) -> str:
    if "@" in text:
        raise ValueError("it takes no login; use --kafka-sasl, --kafka-user and --kafka-password")
    addresses = [part.strip().removeprefix("kafka://") for part in text.split(",")]
    for address in addresses:
        match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\])(?::([0-9]{1,5}))?", address)
        if match is None or int(match[1] or 0) > 65535:
            raise ValueError("write it as HOST:PORT, with commas between brokers")
    return ",".join(addresses)


def url_of(*schemes: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        url = urlsplit(line(text))
        if url.scheme not in schemes or not url.hostname or url.port == 0:
            raise ValueError(f"write it as {' or '.join(f'{s}://HOST' for s in schemes)}")
        url.hostname.encode("idna")  # A bad name raises a ValueError here, not at connecting.
        return text

    return parse


def receiver_list(text: str) -> str:
    parse_receivers(text, "webhook")
    return text


def cap_list(text: str) -> str:
    parse_caps(text)
    return text


def name_list(text: str) -> str:
    parse_names(text)
    return text


def dashboard_url(text: str) -> str:
    if re.search(r"[@?#\s]", text):  # Everyone who gets an alert sees it.
        raise ValueError("it takes no login, query, fragment or space")
    return text and url_of("https", "http")(text)


def port_or_off(text: str) -> int | None:
    if text.lower() in ("off", "none"):
        return None
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > 65535:
        raise ValueError(f"{text!r} is neither a port from 0 to 65535 nor off")
    return int(text)


def some_time(text: str) -> float:
    if (seconds := parse_duration(text)) <= 0:
        raise ValueError("it must be above zero")
    return seconds


def dollars(text: str) -> Decimal:
    if not re.fullmatch(r"\$?([0-9]{1,7}(\.[0-9]{0,6})?|\.[0-9]{1,6})", text):
        raise ValueError(f"{text!r} is not an amount of dollars, such as 5 or 0.50")
    return Decimal(text.removeprefix("$"))


def price(text: str) -> Decimal:
    if not (amount := dollars(text)):
        raise ValueError("it must be above zero")
    return amount


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text.lower() == "auto" else parse(text)


def _warn_of_stars(where: str, entries: Iterable[str]) -> None:
    """Warn of a stray star. It is no error here, since released settings may hold `M*A*S*H`."""
    try:
        check_stars(entries)
    except ValueError as error:
        log.warning("A star in %s counts as punctuation: %s.", where, error)


def rule_list(text: str) -> tuple[Rule, ...]:
    rules = parse_rules(text)
    _warn_of_stars("a rule", (value for rule in rules for value in rule.quoted))
    return rules


def watchlist_table(text: str) -> tuple[tuple[str, tuple[str, ...]], ...]:
    try:
        lists = msgspec.json.decode(text, type=dict[str, list[str]])
    except msgspec.DecodeError:
        raise ValueError(
            'each watchlist is a name and a list of texts: brands = ["acme"]'
        ) from None
    for name, entries in lists.items():
        check_watchlist(name, entries)
        _warn_of_stars(f"the watchlist {name!r}", entries)
    return tuple((name, tuple(entries)) for name, entries in lists.items())


def prefix(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", text):
        raise ValueError(f"{text!r} may hold only letters, digits, dots, dashes and underscores")
    return text


def platform_names(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(",") if name.strip())
    for name in names:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,29}", name):
            raise ValueError(f"{name!r} is not a platform's name, such as reddit, in lower case")
    return names
