"""Who may ask: only the viewer's own page, at its own address, with the token."""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from flask import Request

SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob: data:; media-src 'self' blob:; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def is_loopback(name: str) -> bool:
    address = _address(name)
    return name == "localhost" or bool(address and address.is_loopback)


def is_wildcard_address(name: str) -> bool:
    address = _address(name)
    return bool(address and address.is_unspecified)


def refusal_reason(request: Request, host: str, token: str) -> str | None:
    """Why a request is refused. Any other name than ours could be another site's, pointed at this machine."""
    given = request.headers.get("Host", "")
    try:
        name = urlsplit(f"//{given}").hostname or ""
    except ValueError:
        name = ""
    is_ours = is_loopback(name) or name == host.lower()
    if is_wildcard_address(host):
        is_ours |= _address(name) is not None or name == socket.gethostname().lower()
    if not is_ours or "@" in given or request.headers.get("Origin", f"http://{given}") != f"http://{given}":
        return "This request names another site. Open the address that lrat-video view printed."
    if not hmac.compare_digest(request.args.get("token", "").encode(), token.encode()):
        return "The token is missing or wrong. Open the whole address that lrat-video view printed."
    return None
