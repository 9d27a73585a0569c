"""Show a command's progress, warnings, result and errors on the terminal.

Most commands need only the decorator ``job_command``, which wraps the call of a job: the library
function that does the work and returns a dict. The result goes to stdout, and all else to stderr.
With ``--json``, an error that ends the command goes to both.
"""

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

# Seconds between lines of progress when stderr is no terminal, as in a log file.
_PROGRESS_LINE_INTERVAL = 10.0
# Columns that a table may take when stdout is no terminal.
_PIPED_TABLE_WIDTH = 160
# What goes before a logged message, by its level. Other levels have no prefix.
_LEVEL_PREFIXES = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}
# What goes before a problem, by its severity.
_SEVERITY_PREFIXES = {"note": "Note: ", "warning": "Warning: ", "error": "Error: "}


def job_command(
    describe: Callable[[Any], Sequence[Table | str | bytes]],
    overwrites: bool = True,
    has_problems: bool = False,
) -> Callable[[CommandFunction], CommandFunction]:
    """Return a decorator that adds the common options to a command, and prints its result or its error.

    The command is called with ``progress``, and without ``as_json``, ``quiet`` and ``debug``, which are
    handled here. It returns its job's result. A result with a true ``failed`` is shown like any other,
    but the exit status is 1.

    Args:
        describe: Turns the result into what is printed without ``--json``: tables, lines of text, and
            bytes. Bytes are for another program, so ``--quiet`` does not silence them.
        overwrites: Whether the command has ``--force``, which it gets as ``force``.
        has_problems: Whether it is meant to run unattended, and so has ``problems`` in its result. With
            ``--quiet``, only the new ones of those are then printed, and only they set the exit status.
    """

    def decorate(command: CommandFunction) -> CommandFunction:
        @functools.wraps(command)
        def wrapper(as_json: bool, quiet: bool, debug: bool, **options: Any) -> None:
            shows_only_problems = has_problems and quiet
            with (
                show_messages_and_errors(as_json, quiet, debug, hides_log=shows_only_problems),
                _show_progress(quiet) as progress,
            ):
                result = command(progress=progress, **options)

            if as_json:
                click.echo(json.dumps(result, allow_nan=False))
            else:
                for item in describe(result):
                    if not quiet or isinstance(item, bytes):
                        _print_item(item)

            new_problems = [problem for problem in result.get("problems", ()) if problem["new"]]
            severities = {problem["severity"] for problem in new_problems}
            if shows_only_problems:
                for problem in new_problems:
                    _print_to_stderr(f"{_SEVERITY_PREFIXES[problem['severity']]}{problem['text']}")
                sys.exit(1 if severities - {"note"} else 0)
            sys.exit(1 if result.get("failed") or "error" in severities else 0)

        return common_options(wrapper, overwrites)

    return decorate


def common_options(command: CommandFunction, overwrites: bool = True) -> CommandFunction:
    """Add --debug, --quiet and --json to a command, and --force if it ``overwrites``."""
    options = [
        click.option("--debug", is_flag=True, help="Show tracebacks and the libraries' own messages."),
        click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."),
    ]
    if overwrites:
        options.append(click.option("--force", is_flag=True, help="Overwrite existing results."))
    for option in options:
        command = option(command)
    return command


@contextmanager
def show_messages_and_errors(
    as_json: bool, quiet: bool, debug: bool, hides_log: bool = False
) -> Iterator[None]:
    """Print what the block logs. If it fails or is interrupted, print one line and exit with status 1.

    With ``as_json`` the error also goes to stdout, as JSON. With ``debug`` the exception is raised instead.
    A usage error is always raised, for ``main`` to report. With ``hides_log``, only that one line is printed.
    """
    try:
        with _show_log_messages(quiet, debug, hides_log):
            yield
    except (Exception, KeyboardInterrupt) as error:
        if debug or isinstance(error, click.UsageError):
            raise
        _print_to_stderr(f"Error: {explain(error)}")
        if as_json:
            click.echo(json.dumps({"error": explain(error)}))
        sys.exit(1)


def escape_for_terminal(text: str) -> str:
    """Return the text with unprintable characters spelled out.

    A file's name may hold line breaks, or codes that a terminal would act on.
    """
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def _print_to_stderr(text: str) -> None:
    print(escape_for_terminal(text), file=sys.stderr, flush=True)


class _DistinctMessageHandler(logging.Handler):
    """A log handler that prints each distinct message once, to stderr."""

    def __init__(self) -> None:
        super().__init__()
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Print the record, unless the same text was printed before."""
        text = _LEVEL_PREFIXES.get(record.levelno, "") + record.getMessage()
        if text not in self.printed:
            self.printed.add(text)
            _print_to_stderr(text)


@contextmanager
def _show_log_messages(quiet: bool, debug: bool, hides_log: bool) -> Iterator[None]:
    """Print each distinct log message of this package once, and with ``debug`` other libraries' warnings."""
    logger = logging.getLogger("lrat_video")
    handler = logging.NullHandler() if hides_log else _DistinctMessageHandler()
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    root_handler = logging.NullHandler()  # Without one, other libraries' logs go to stderr.
    if not debug:
        logging.getLogger().addHandler(root_handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logging.getLogger().removeHandler(root_handler)


@contextmanager
def _show_progress(quiet: bool) -> Iterator[Progress]:
    """Yield a job's progress callback. It draws a bar on a terminal, and elsewhere a line now and then."""
    if quiet:
        yield no_progress
    elif sys.stderr.isatty():
        with _progress_bar() as draw_bar:
            yield draw_bar
    else:
        yield _progress_line_printer()


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    """Show a bar on stderr until the block ends, and yield the callback that updates it."""
    import rich.console
    import rich.progress

    columns = [
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TextColumn("{task.fields[count]}"),
        rich.progress.TimeElapsedColumn(),
    ]
    with rich.progress.Progress(*columns, console=rich.console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None, count="")

        def draw_bar(label: str, done: int, total: int | None) -> None:
            # The total stays above ``done``, since rich stops the spinner and the clock of a finished task.
            bar.tasks[0].total = total and max(total, done + 1)
            description = escape_for_terminal(label)
            bar.update(task, description=description, completed=done, count=_count_text(done, total))

        yield draw_bar


def _progress_line_printer() -> Progress:
    """Return a progress callback that prints at most one line in each ``_PROGRESS_LINE_INTERVAL``."""
    last_printed = time.monotonic()

    def print_line(label: str, done: int, total: int | None) -> None:
        nonlocal last_printed
        if time.monotonic() - last_printed > _PROGRESS_LINE_INTERVAL:
            last_printed = time.monotonic()
            _print_to_stderr(f"{label} {_count_text(done, total)}")

    return print_line


def _count_text(done: int, total: int | None) -> str:
    """Return "3/10". Without a total it is "3", or empty while nothing is done."""
    return f"{done}/{total}" if total else str(done or "")


def _print_item(item: Table | str | bytes) -> None:
    """Print one part of a result to stdout. Bytes go as they are, with no line break."""
    if isinstance(item, bytes):
        click.echo(item, nl=False)
    elif isinstance(item, str):
        click.echo(escape_for_terminal(item))
    elif item.rows:
        _print_table(item)
    else:
        for text in (item.title, *item.remarks):
            _print_item(text)


def _print_table(table: Table) -> None:
    """Print a table that has rows, with its title above and its remarks below."""
    import rich.table
    from rich import box, console

    layout = rich.table.Table(box=box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False)
    # Without a header, the first row gives the number of columns.
    for index, name in enumerate(table.header or table.rows[0]):
        layout.add_column(name, justify="right" if index and table.header else "left", overflow="fold")
    for row in table.rows:
        layout.add_row(*map(escape_for_terminal, row))

    _print_item(table.title)
    width = None if sys.stdout.isatty() else _PIPED_TABLE_WIDTH
    console.Console(markup=False, emoji=False, highlight=False, width=width).print(layout)
    for remark in table.remarks:
        _print_item(remark)
