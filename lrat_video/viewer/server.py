"""Listen, tell the address, and serve until interrupted."""

import logging
import secrets
import socket
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from waitress.server import create_server

from ..base.errors import InputError
from ..base.workers import Workers
from . import guard
from .app import create_app
from .library import RecordingLibrary

log = logging.getLogger(__name__)


def serve(path: Path, host: str, port: int, announce: Callable[[str], None]) -> None:
    """Port 0 is any that is free."""
    library, token = RecordingLibrary(path), secrets.token_urlsafe(24)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Try another --port or --host."
        ) from error
    if not guard.is_loopback(listener.getsockname()[0]):
        log.warning("Other machines can reach this viewer, and the footage and its token travel unencrypted.")
    name = socket.gethostname() if guard.is_wildcard_address(host) else f"[{host}]" if ":" in host else host
    with listener, Workers() as workers:
        app = create_app(library, workers, host, token)
        server = create_server(app, sockets=[listener], threads=8, max_request_body_size=1024)
        announce(f"http://{name}:{listener.getsockname()[1]}/?token={token}")
        with closing(app.extensions["synopses"]):
            server.run()
