"""A classification as a notebook shows it. Notebooks keep no style sheet, so styles are inline."""

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedecg.inference.classification import Classification

_MOST_ROWS = 12
_LEFT = 'style="text-align:left"'


def as_html(result: "Classification", seconds: dict[str, float]) -> str:
    """Return the label, and a bar for each finding or for the `seconds` under each label."""
    if result.findings:
        heading, shares, bold = "Probability", result.findings, result.found or ()
    else:
        heading, bold = "Share of time", (result.label,)
        shares = {label: own / result.seconds for label, own in seconds.items()}
    names = sorted(shares, key=lambda name: (name not in bold, -shares[name]))[:_MOST_ROWS]
    rows = "".join(_row(name, shares[name], name in bold) for name in names)
    rate = f"{result.heart_rate:.0f} bpm" if result.heart_rate else "unknown"
    notes = [*result.cautions, "fedecg is research software, not a medical device."]
    if seconds.keys() & {"uncertain", "unreadable"}:
        notes.insert(0, "Unreadable and uncertain do not mean normal.")
    return (
        f"<div><p><b>{escape(result.label)}</b>, heart rate {rate}, "
        f"in {result.seconds:,.0f} s at {result.fs:g} Hz</p>"
        f'<table><tr><th></th><th colspan="2" {_LEFT}>{heading}</th></tr>{rows}</table>'
        f"<p><small>{'<br>'.join(map(escape, notes))}</small></p></div>"
    )


def _row(name: str, share: float, bold: bool) -> str:
    label = f"<b>{escape(name)}</b>" if bold else escape(name)
    bar = f"height:10px;width:{share:.0%};background:{'#0072b2' if bold else '#9aa4b1'}"
    return (
        f"<tr><td {_LEFT}>{label}</td><td>{share:.2f}</td>"
        f'<td style="width:160px"><div style="{bar}"></div></td></tr>'
    )
