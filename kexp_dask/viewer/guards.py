"""Who may ask: only a page of this server's own, on this computer, that has the token."""

import re
import secrets
from collections.abc import Mapping

# With any port, since a tunnel may have another. A name that a stranger controls could be pointed
# at this computer.
_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def refusal(path: str, headers: Mapping[str, str], token: str) -> str | None:
    """Why a request is not answered, if so."""
    host = headers.get("Host", "")
    if not _HOST.fullmatch(host):
        return "This page is served only as 127.0.0.1 or localhost."
    if headers.get("Origin", f"http://{host}") != f"http://{host}":
        return "Other sites may not use this page."
    if not secrets.compare_digest(path[1:].partition("/")[0].encode(), token.encode()):
        return "Open the whole address that kexp view printed. It is a new one at each start."
    return None
