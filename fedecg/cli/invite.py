"""`fedecg invite`, `fedecg revoke` and `fedecg roster`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out of fedecg serve.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The site's name, e.g. ward-3.")]


def invite(
    folder: Folder,
    name: Name,
    hours: Annotated[float, typer.Option(metavar="H", help="How long it may stay unused.")] = 72,
    phone: Annotated[
        bool, typer.Option("--phone", help="Invite a phone: print a link, and show its QR code.")
    ] = False,
    page: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Invite a phone to a page that is hosted elsewhere."),
    ] = None,
) -> None:
    """Print an invitation that lets one site or phone join."""
    if phone or page is not None:
        _invite_phone(folder, name, hours, page)
        return
    from fedecg.deployment.coordinator.registry import Registry

    invitation = Registry(folder).invite(name, hours)
    print(invitation.to_line())
    print(
        f"It leads to {invitation.address}, and works once, within {hours:g} hours. Send it to "
        f"{name} privately, for: fedecg join INVITATION --data DIR",
        file=sys.stderr,
    )


def _invite_phone(folder: Path, name: str, hours: float, page: str | None) -> None:
    from rich.console import Console

    from fedecg.deployment.coordinator.registry import Registry
    from fedecg.deployment.phones.link import advice, as_qr_code, check_page, link_to

    check_page(page)
    registry = Registry(folder)
    invitation = registry.invite(name, hours)
    link, console = link_to(invitation, page), Console(stderr=True, soft_wrap=True)
    if console.encoding.startswith("utf"):
        console.print(as_qr_code(link), style="#ffffff on #000000", end="")
    print(link, flush=True)
    print(*advice(invitation, hours, registry.folder), sep="\n", file=sys.stderr)


def revoke(folder: Folder, name: Name) -> None:
    """Shut a site out for good, or cancel its invitation."""
    from fedecg.deployment.coordinator.registry import Registry

    Registry(folder).revoke(name)
    print(f"Revoked {name}.")


def roster(
    place: Annotated[
        Path, typer.Argument(metavar="DIR", help="A coordinator's run folder, or a site's home.")
    ],
    pin: Annotated[
        bool, typer.Option("--pin", help="At a site: accept no peers but these from now on.")
    ] = False,
    accept: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="At a site: pin the roster, if it has the others' code."),
    ] = None,
) -> None:
    """List the sites and their keys' fingerprints."""
    from fedecg.deployment.roster import code_line, roster_lines

    for line in roster_lines(place, pin=pin, accept=accept):
        print(line, flush=True)
    if code := code_line(place):
        print(code, file=sys.stderr)
