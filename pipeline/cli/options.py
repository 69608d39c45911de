"""Giving commands their flags: those of the settings, and any set that several commands share."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperCommand, TyperGroup

from pipeline.errors import UserError
from pipeline.schema.durations import parse_duration
from pipeline.settings.declared import SECURITY, Settings
from pipeline.settings.loading import load_settings

Command = Callable[..., None]
_PLACEHOLDERS = {
    **dict.fromkeys(("ca", "cert", "key", "cursor", "ledger", "model"), "FILE"),
    **dict.fromkeys(("redis", "api", "webhook", "slack"), "URL"),
    **dict.fromkeys(("budget", "price"), "DOLLARS"),
    **{"kafka": "HOST:PORT,...", "data": "DIR", "alerts": "RULES", "sasl": "MECHANISM"},
}


def seconds(flag: str, text: str | None) -> float:
    """Return a flag's duration in seconds, or infinity if it was left out."""
    try:
        return math.inf if text is None else parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None


class _WithoutTypes:
    """Lays out the help without Python's types, and with no brackets around a default."""

    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        for one in self.get_params(ctx):
            if one.param_type_name == "argument" or one.is_flag:
                one.display_type_rich = lambda ctx: None
            elif one.metavar is None:
                one.metavar = "DURATION" if "duration" in one.name else "N"
            if isinstance(one.show_default, str):
                one.help, one.show_default = f"{one.help} Default: {one.show_default}.", False
        super().format_help(ctx, formatter)  # type: ignore[misc]


class PlainHelp(_WithoutTypes, TyperCommand):
    """A command whose help names no Python types."""


class PlainGroupHelp(_WithoutTypes, TyperGroup):
    """A group of commands whose help names no Python types."""


def flag(name: str, option: Any, is_switch: bool = False) -> inspect.Parameter:
    """Return the parameter by which Typer makes an option. Its value is None if it is left out."""
    kind: Any = Annotated[bool, option] if is_switch else Annotated[str | None, option]
    default = False if is_switch else None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def with_flags(
    target: str, build: Callable[..., object], flags: Sequence[inspect.Parameter] = ()
) -> Callable[[Command], Command]:
    """Give a command `flags`, by default those of `build`, which turns them into its `target`."""
    flags = flags or list(inspect.signature(build).parameters.values())

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            built = build(**{one.name: arguments.pop(one.name) for one in flags})
            command(**arguments, **{target: built})

        own = [p for p in inspect.signature(command).parameters.values() if p.name != target]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *flags)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _placeholder(setting: Field[Any]) -> str:
    """Return what the help calls a setting's value."""
    if choices := get_args(setting.type) if get_origin(setting.type) is Literal else ():
        return "|".join(choices)
    by_type: dict[Any, str] = {bool: "on|off", int: "N", int | None: "N", tuple[int, ...]: "N,..."}
    by_type |= {float: "DURATION", float | None: "DURATION", tuple[float, ...]: "DURATION,..."}
    word = setting.name.rpartition("_")[2]
    return by_type.get(setting.type) or _PLACEHOLDERS.get(word, word.upper())


def with_settings(*names: str, **defaults: str) -> Callable[[Command], Command]:
    """Give a command a flag for each named setting, and pass it the result as `settings`.

    `defaults` are words for the help, where the command has a default of its own.
    """
    declared = {setting.name: setting for setting in fields(Settings)}

    def option(name: str) -> Any:
        return typer.Option(
            metavar=_placeholder(declared[name]),
            help=declared[name].metadata["help"],
            show_default=defaults.get(name) or declared[name].metadata["default"] or False,
            rich_help_panel="TLS and logins" if name in SECURITY else "Settings",
        )

    flags = [flag(name, option(name)) for name in names]
    return with_flags("settings", lambda **given: load_settings(given), flags)
