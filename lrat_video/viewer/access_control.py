"""Decide which requests the viewer answers: those with its token, whose Host header names this server.

An Origin header, if there is one, must name that same host. The token is a random secret in the query string
of the address that ``lrat-video view`` prints. ``app.py`` calls ``refusal_reason`` before every request, and
adds ``SECURITY_HEADERS`` to every response.
"""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from flask import Request

# The page may load only from this server. No other site may frame it or embed its footage, nothing is
# cached, and the address, which holds the token, is never sent as a referrer.
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob: data:; media-src 'self' blob:; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def refusal_reason(request: Request, host: str, token: str) -> str | None:
    """Return why a request is refused, as a message for the user, or None if it is allowed.

    ``host`` is the address that the server listens on, and ``token`` is the secret that is expected.
    """
    host_header = request.headers.get("Host", "")
    page_origin = f"http://{host_header}"
    is_same_origin = request.headers.get("Origin", page_origin) == page_origin
    if not _names_this_server(host_header, host) or not is_same_origin:
        return "This request names another site. Open the address that lrat-video view printed."

    if not hmac.compare_digest(request.args.get("token", "").encode(), token.encode()):
        return "The token is missing or wrong. Open the whole address that lrat-video view printed."
    return None


def _names_this_server(host_header: str, listening_host: str) -> bool:
    """Whether a Host header gives one of this server's names.

    Those are localhost, the loopback addresses, and ``listening_host``. Any other name could be another
    site's, pointed at this machine (DNS rebinding). A server that listens on all interfaces also accepts any
    IP address, and this machine's host name.
    """
    if "@" in host_header:  # urlsplit would drop what comes before it, as a user's name.
        return False
    try:
        name = urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        name = ""

    if is_loopback(name) or name == listening_host.lower():
        return True
    if is_wildcard_address(listening_host):
        return _parse_ip_address(name) is not None or name == socket.gethostname().lower()
    return False


def is_loopback(name: str) -> bool:
    """Whether a host name or address can only be reached from this machine."""
    address = _parse_ip_address(name)
    return name == "localhost" or bool(address and address.is_loopback)


def is_wildcard_address(name: str) -> bool:
    """Whether this is the address that stands for all interfaces: 0.0.0.0 or ::."""
    address = _parse_ip_address(name)
    return bool(address and address.is_unspecified)


def _parse_ip_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Return the IP address that this text spells, or None if it spells none."""
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
