"""The command that serves an archive to the browser."""

import json
import threading
import webbrowser
from pathlib import Path

import click

from .options import PATH
from .terminal import common_options, show_messages_and_errors


@click.command(short_help="Watch and search an archive in the browser.")
@click.argument("path", type=PATH)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any that is free]")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@common_options
def view(path: Path, port: int, host: str, force: bool, as_json: bool, quiet: bool, debug: bool) -> None:
    """Serve a .lrat file or a tree of them, and open the browser. Ctrl-C ends it.

    \b
      lrat-video view archive/

    Nothing is changed. With --json no browser is opened.
    """

    def announce(url: str) -> None:
        click.echo(json.dumps({"url": url}) if as_json else url if quiet else f"Open {url} (Ctrl-C ends it)")
        if not as_json:
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    with show_messages_and_errors(as_json, quiet, debug):
        from ..viewer.server import serve

        serve(path, host or "127.0.0.1", port, announce)
