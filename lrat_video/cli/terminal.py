"""What every command shares: progress, warnings, the result and errors."""

import functools
import json
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from ..base.errors import explain
from ..base.progress import Progress, no_progress
from ..report.tables import Table
from .options import CommandFunction

_PLAIN_INTERVAL = 10.0


def escape_for_terminal(text: str) -> str:
    """Text from a file name on one line, with no codes that a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _say(text: str) -> None:
    print(escape_for_terminal(text), file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    """Prints each distinct message once."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}.get(
            record.levelno, ""
        ) + record.getMessage()
        if text not in self.seen:
            self.seen.add(text)
            _say(text)


@contextmanager
def _messages(quiet: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("lrat_video"), _Messages()
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    others = logging.NullHandler()  # Without one, other libraries' logs go to stderr.
    logging.getLogger().addHandler(others)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logging.getLogger().removeHandler(others)


@contextmanager
def _progress(quiet: bool) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line now and then."""
    if quiet:
        yield no_progress
    elif sys.stderr.isatty():
        from rich import console
        from rich import progress as bars

        columns = [
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
        ]
        columns += [bars.TextColumn("{task.fields[count]}"), bars.TimeElapsedColumn()]
        with bars.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Starting", total=None, count="")

            def draw(label: str, done: int, total: int | None) -> None:
                bar.tasks[0].total = total and max(total, done + 1)
                bar.update(
                    task, description=escape_for_terminal(label), completed=done, count=_count(done, total)
                )

            yield draw
    else:
        last = time.monotonic()

        def line(label: str, done: int, total: int | None) -> None:
            nonlocal last
            if time.monotonic() - last > _PLAIN_INTERVAL:
                last = time.monotonic()
                _say(f"{label} {_count(done, total)}")

        yield line


def _count(done: int, total: int | None) -> str:
    return f"{done}/{total}" if total else str(done or "")


def _show(item: Table | str | bytes) -> None:
    if isinstance(item, bytes):
        click.echo(item, nl=False)
        return
    if isinstance(item, Table) and not item.rows:
        for text in (item.title, *item.remarks):
            _show(text)
        return
    if isinstance(item, str):
        click.echo(escape_for_terminal(item))
        return
    import rich.table
    from rich import box, console

    table = rich.table.Table(box=box.SIMPLE_HEAD, show_header=bool(item.header), show_edge=False)
    for index, name in enumerate(item.header or item.rows[0]):
        table.add_column(name, justify="right" if index and item.header else "left", overflow="fold")
    for row in item.rows:
        table.add_row(*map(escape_for_terminal, row))
    _show(item.title)
    console.Console(
        markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 160
    ).print(table)
    for remark in item.remarks:
        _show(remark)


def common_options(command: CommandFunction, overwrites: bool = True) -> CommandFunction:
    for option in (
        click.option("--debug", is_flag=True, help="Show tracebacks and the libraries' own messages."),
        click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."),
        *([click.option("--force", is_flag=True, help="Overwrite existing results.")] if overwrites else []),
    ):
        command = option(command)
    return command


@contextmanager
def show_messages_and_errors(as_json: bool, quiet: bool, debug: bool) -> Iterator[None]:
    """Show warnings, and end on an error with one line."""
    try:
        with _messages(quiet):
            yield
    except (Exception, KeyboardInterrupt) as error:
        if debug or isinstance(error, click.UsageError):
            raise
        _say(f"Error: {explain(error)}")
        if as_json:
            click.echo(json.dumps({"error": explain(error)}))
        sys.exit(1)


def job_command(
    describe: Callable[[Any], Sequence[Table | str | bytes]], overwrites: bool = True
) -> Callable[[CommandFunction], CommandFunction]:
    """Add the options common to all commands, and show the job's result with ``describe``.

    A result with a true ``failed`` is shown like any other, and the exit status is 1.
    """

    def decorate(command: CommandFunction) -> CommandFunction:
        @functools.wraps(command)
        def wrapper(as_json: bool, quiet: bool, debug: bool, **options: Any) -> None:
            with show_messages_and_errors(as_json, quiet, debug), _progress(quiet) as progress:
                result = command(progress=progress, **options)
            if as_json:
                click.echo(json.dumps(result, allow_nan=False))
            else:  # Bytes are for another program, which --quiet does not silence.
                for item in describe(result):
                    if not quiet or isinstance(item, bytes):
                        _show(item)
            sys.exit(1 if result.get("failed") else 0)

        return common_options(wrapper, overwrites)

    return decorate
