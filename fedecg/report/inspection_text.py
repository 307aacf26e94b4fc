"""An inspected file, as text for a terminal."""

from fedecg.data.readers.inspection import InspectedChannel, Inspection


def describe_file(found: Inspection) -> str:
    """Return the facts about one recording, and then a table of its channels."""
    facts = [("Format", found.file_format)]
    if found.fs is not None:
        missing = f", of which {found.missing_seconds:g} s missing" * bool(found.missing_seconds)
        facts += [
            ("Rate", f"{found.fs:g} Hz"),
            ("Length", f"{found.seconds:g} s{missing}"),
            ("Lead", f"{found.lead or 'not named'}, since {found.why}"),
            ("Unit", "read as mV" if found.unit else "not stated, so read as counts"),
        ]
    facts += [("Derived", ", ".join(found.derived)), *(("Warning", w) for w in found.warnings)]
    lines = [f"{label:<9}{text}" for label, text in facts if text]
    if found.channels:
        heading = ["", "Name", "Holds", "Stored as", "Rate", "Flag", ""]
        lines += ["", *_aligned([heading, *map(_row, found.channels)])]
    title = found.file + (f", recording {found.recording}" if found.recording else "")
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


def _row(channel: InspectedChannel) -> list[str]:
    rate = f"{channel.fs:g} Hz" if channel.fs else None
    cells = [str(channel.number), channel.name, channel.holds, channel.unit, rate, channel.flag]
    return [*(cell or "-" for cell in cells), "<- chosen" * channel.chosen]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)) for row in rows]
