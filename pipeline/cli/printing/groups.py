"""`hawkes groups`: a log's groups of accounts as JSON Lines, or the largest as a table."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import msgspec

from pipeline.cli.printing.logs import opened
from pipeline.cli.printing.top_cascades import one_line
from pipeline.connectors.files.options import ReadOptions
from pipeline.connectors.files.report import counted, printable
from pipeline.errors import UserError
from pipeline.jobs.group_tables import WRITERS, as_row
from pipeline.jobs.groups import groups_of
from pipeline.jobs.running import tell
from pipeline.jobs.writing import replacing
from pipeline.schema.groups import Group
from pipeline.schema.posts import shortened
from pipeline.settings.declared import Settings

_TOP, _NAMED = 20, 4
_CAUTION = "Sharing together is evidence, not guilt: fans and news feeds do it too."


def run_groups(
    settings: Settings, paths: Sequence[str], options: ReadOptions, pairs: Sequence[str]
) -> None:
    """The groups go to standard output, and the account of them to standard error."""
    suffixes = {path: Path(path).suffix.lower() for path in pairs}
    for path in (path for path in pairs if suffixes[path] not in WRITERS):
        raise UserError(f"--pairs: {printable(path)} must end in {' or '.join(WRITERS)}")
    with ExitStack() as stack:
        files = {path: stack.enter_context(replacing(path, paths)) for path in suffixes}
        with opened(paths, options, settings.engine()) as log:
            groups, notes = groups_of(log, settings, with_pairs=bool(pairs))
        for path, file in files.items():
            WRITERS[suffixes[path]](groups, file)
    if not sys.stdout.isatty():
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(map(as_row, groups)))
        sys.stdout.buffer.flush()
    elif groups:
        _print_table(groups)
    found = (
        f"{counted(len(groups), 'group')} with {counted(sum(g.size for g in groups), 'account')}"
    )
    rule = f"{counted(settings.min_posts, 'post')} or more within {settings.window:g} s"
    lines = [f"Found {found}. Two are linked if they shared {rule} of each other.", *notes]
    linked = counted(sum(len(group.pairs) for group in groups), "pair")
    lines += (f"Wrote {linked} to {printable(path)}." for path in files)
    tell("\n".join(lines + [_CAUTION] * bool(groups)))


def _print_table(groups: Sequence[Group]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("Group", no_wrap=True)
    for heading in ("Accounts", "Posts", "Usually within"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Most active", overflow="fold", min_width=20)
    for group in groups[:_TOP]:
        within = median(one.last_time - one.first_time for one in group.evidence)
        names = ", ".join(shortened(one_line(name), 40) for name in group.accounts[:_NAMED])
        numbers = (f"{group.size:,}", f"{group.posts:,}", f"{within:,.0f} s")
        table.add_row(group.group_id, *numbers, Text(names + ", …" * (group.size > _NAMED)))
    console = Console(highlight=False)
    console.print(table)
    console.print(
        "\nFor every group with its evidence, as JSON Lines, pipe or redirect the output."
    )
