"""A phone's invitation: a link, and its QR code."""

import io
import re
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import segno

from fedecg.deployment.invitation import Invitation
from fedecg.deployment.phones.page import page_path, require_page
from fedecg.errors import InputError

_LONGEST_PAGE = 300


def check_page(page: str | None) -> None:
    """Refuse a `--page` that no phone could use, or with none, a fedecg that has no page."""
    if page is None:
        require_page()
        return
    try:
        parts = urlsplit(page)
        sound = parts.scheme == "https" and parts.hostname and not {"#", " "} & set(page)
    except ValueError:
        sound = False
    if not (sound and page.isprintable() and len(page) <= _LONGEST_PAGE):
        raise InputError(
            f"--page cannot be {page[:80]!r}. Give the https:// address of the page, with no #, "
            "e.g. https://example.org/fedecg/."
        )


def link_to(invitation: Invitation, page: str | None = None) -> str:
    """Return the link. Its token follows the #, which a browser sends to nobody."""
    page = page or f"https://{invitation.address}{page_path(invitation.run)}"
    fields = invitation.model_dump(include={"format", "address", "run", "name", "token"})
    return f"{page}#{urlencode(fields, safe=':')}"


def as_qr_code(link: str) -> str:
    """Return the link as lines of block characters, to be shown light on dark."""
    drawn = io.StringIO()
    segno.make_qr(link, error="L").terminal(drawn, compact=True)
    return drawn.getvalue()


def advice(invitation: Invitation, hours: float, keys: Path) -> list[str]:
    """Return what the operator must know for the link to work. `keys` is the registry's folder."""
    lines = [f"It works once, within {hours:g} hours. Give it to {invitation.name} alone."]
    if re.match(r"127\.|localhost:|\[::1\]", invitation.address):
        lines.append(
            f"It leads to {invitation.address}, which only this machine can reach. For a real "
            "phone, pass fedecg serve --host and --address."
        )
    if invitation.authority:
        own = keys / "authority.pem"
        generated = own.is_file() and own.read_text() == invitation.authority
        lines.append(
            f"The phone must first trust {own if generated else 'your authority'}. "
            "docs/deployment.md says how, and why a public certificate is safer."
        )
    return lines
