"""How a classification is put into words, on the terminal and on the page alike."""

from fedecg.inference.classification import Classification
from fedecg.inference.findings import shows_bundle
from fedecg.inference.leads import UNNAMED
from fedecg.report import page
from fedecg.report.meanings import MEANINGS

NO_REASSURANCE = (
    "Unreadable and uncertain do not mean normal: "
    "ventricular flutter and asystole come out unreadable too."
)

ECTOPIC = ("PVC", "PAC")
BURDEN = (
    "Burden is the share of the judged time with a finding. "
    "For premature beats it counts each 10 s that has any, and not the beats."
)
BY_BEAT = "Each 10 s goes by its commonest abnormal beat, and a recording by its commonest beat."


def meaning(label: str, result: Classification | None = None) -> str:
    """Return a label in plain words; nothing for a class of the user's own.

    Given the `result`, a bundle branch block is named no more surely than its leads allow.
    """
    if label in ("LBBB", "RBBB") and result and result.leads and not shows_bundle(result.leads):
        return f"wide QRS, as in {MEANINGS[label]}"
    return MEANINGS.get(label, "")


def name_of(result: Classification) -> str:
    """Return the file's name on one printable line, with the recording's number if it has one."""
    name = "".join(c if c.isprintable() else "?" for c in result.file or "signal")
    return f"{name}, recording {result.recording}" if result.recording else name


def provenance(result: Classification) -> str:
    """Return e.g. '30 s at 360 Hz, lead II'."""
    lead = f", lead {result.lead.removeprefix('Lead ')}" if result.lead else ""
    lead = "" if result.leads == (UNNAMED,) else lead
    if result.leads and len(result.leads) > 1:
        lead = (
            f", {len(result.leads)} leads"
            if result.leads[4:]
            else f", leads {page.listing(result.leads)}"
        )
    return f"{page.duration(result.seconds)} at {result.fs:g} Hz{lead}"


def by_precedence(result: Classification) -> list[str]:
    """Return the findings that were found, and then the others, the likeliest first."""
    findings = result.findings or {}
    return list(
        dict.fromkeys([*(result.found or ()), *sorted(findings, key=lambda c: -findings[c])])
    )


def clock(seconds: float, total_s: float) -> str:
    """Return a time in a recording `total_s` long: as 1:02:03, or 2:03 in one under an hour."""
    minutes, rest = divmod(round(seconds), 60)
    if round(total_s) < 3600:
        return f"{minutes}:{rest:02}"
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def length(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 9.5 else page.duration(seconds)


def share(part: float, whole: float) -> str:
    """Return a percentage that is neither 0 nor 100 unless it truly is."""
    if part / whole < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= part / whole < 1 - 1e-9 else f"{part / whole:.0%}"


def rate(bpm: float | None) -> str:
    return page.MISSING if bpm is None else f"{bpm:.0f}"
