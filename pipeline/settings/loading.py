"""Reading the settings. A flag wins over a HAWKES_* variable, and that over hawkes.toml."""

import difflib
import json
import os
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from decimal import Decimal
from pathlib import Path

from pipeline.errors import UserError
from pipeline.rules.parsing import Rule
from pipeline.settings.declared import Settings

_PASSWORDS = ("kafka_password", "redis_password", "redis_sentinel_password")


def load_settings(flags: Mapping[str, str | None]) -> Settings:
    """Read the settings from `flags` (None where not given), the environment and the file."""
    path = Path(os.environ.get("HAWKES_CONFIG") or "hawkes.toml")
    saved = _read_file(path) if "HAWKES_CONFIG" in os.environ or path.exists() else {}
    values = {}
    for setting in fields(Settings):
        name = setting.name
        variable = f"HAWKES_{name.upper()}"
        for source, text in (
            (f"--{name.replace('_', '-')}", flags.get(name)),
            (variable, os.environ.get(variable) or None),
            (f"{name} in {path}", saved.get(name)),
        ):
            if text is not None:
                # A password may end in a space, but a line break comes from the file that held it.
                text = text.strip("\r\n" if name in _PASSWORDS else None)
                try:
                    values[name] = setting.metadata["parse"](text)
                except ValueError as error:
                    raise UserError(f"{source}: {error}") from None
                break
    return Settings(**values)


def as_variables(settings: Settings) -> dict[str, str]:
    """Return the HAWKES_* variables that give another process these settings."""

    def spell(value: object) -> str:
        if type(value) is tuple:
            rules = any(isinstance(part, Rule) for part in value)
            return (";" if rules else ",").join(map(spell, value)) or "none"
        return f"{Decimal(repr(value)):f}" if isinstance(value, float) else str(value)

    spelled = {s.name.upper(): spell(getattr(settings, s.name)) for s in fields(Settings)}
    spelled["WATCHLISTS"] = json.dumps(dict(settings.watchlists))
    for name in ("replicas", "retention", "quiet_after"):
        if getattr(settings, name) is None:
            spelled[name.upper()] = "auto"
    # An empty variable counts as unset, and a settings file would then fill it in.
    return {f"HAWKES_{name}": text for name, text in (spelled | {"CONFIG": os.devnull}).items()}


def _read_file(path: Path) -> dict[str, str]:
    """Return a settings file's values, spelled as they would be on the command line."""
    try:
        data = path.read_bytes()
        utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        table = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise UserError(f"{path} is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}") from None
    names = [setting.name for setting in fields(Settings)]
    saved = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name not in names:
            near = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(names)}"
            raise UserError(f"{path}: unknown key {key!r}; {hint}")
        if name == "alerts" and isinstance(value, dict):
            value = [f"{title}: {rule}" for title, rule in value.items()]
        if name == "watchlists" and not isinstance(value, str):
            value = json.dumps(value, default=repr)
        if name in _PASSWORDS and not isinstance(value, str):
            raise UserError(f"{name} in {path}: put it in quotes")
        parts = value if isinstance(value, list) else [value]
        if any(isinstance(part, dict) for part in parts):  # Its other keys may hold secrets.
            raise UserError(f"{name} in {path}: it takes a value, not a table")
        if isinstance(value, list):
            value = (";" if name == "alerts" else ",").join(map(str, value)) or "none"
        saved[name] = str(value)
    return saved
