"""Showing a coordinator's or a site's roster, and pinning a site's.

A roster's code is 96 bits of PBKDF2-SHA256 with 65,536 iterations, so two rosters with one code
take about 2⁶⁴ hashes to find. Pins last until `pinned.txt` is removed from the site's home.
"""

from pathlib import Path

from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.records import fingerprint
from fedecg.deployment.site.home import Home, read_pins
from fedecg.errors import InputError


def roster_lines(place: Path, *, pin: bool = False, accept: str | None = None) -> list[str]:
    """Return a name, a fingerprint and a state for each site, in the form that can be pinned.

    A site first pins all that it has met with `pin`, or the roster whose code is `accept`.
    """
    if pin and accept is not None:
        raise InputError("Pass --pin or --accept, not both.")
    home, registry = Home(place), Registry(place)
    if home.owner_file.exists():
        if accept is not None:
            home.accept(accept)
        rows = _site_rows(home, pin)
    elif not registry.folder.exists():
        raise InputError(f"{place}: is neither a site's home nor the folder of a served run.")
    elif pin or accept is not None:
        raise InputError(f"{place}: is a coordinator's folder. Only a site pins, in its home.")
    else:
        rows = {name: (e.fingerprint, e.state) for name, e in registry.read().sites.items()}
    width = max(map(len, rows), default=0)
    return [f"{name:{width}}  {known:39}  {state}" for name, (known, state) in sorted(rows.items())]


def code_line(place: Path) -> str:
    """Return the code of the roster that a site was last shown, in words, if there is one."""
    home = Home(place)
    return home.code_line() if home.owner_file.exists() else ""


def _site_rows(home: Home, pin: bool) -> dict[str, tuple[str, str]]:
    met = {name: fingerprint(key) for name, key in home.met().items()}
    if pin:
        if len(met) == 1:
            raise InputError(
                f"{home.path}: this site has met no peer yet. To pin before it does, pass "
                "fedecg join --pin, or a file of fingerprints as --roster."
            )
        if home.pins.exists():
            raise InputError(f"{home.pins} already pins the roster. Edit it, or remove it first.")
        home.pin(met)
    pins = read_pins(home.pins) if home.pins.exists() else {}
    shown = {name: fingerprint(key) for name, key in home.offered().items()} | met
    state = "shut out" if home.pins.exists() else "met"
    rows = {name: (known, state) for name, known in shown.items()}
    rows |= {name: (known, "pinned") for name, known in pins.items()}
    return rows | {home.owner.name: (met[home.owner.name], "this site")}
