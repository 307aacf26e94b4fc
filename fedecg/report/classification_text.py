"""Classifications as plain text, for a terminal."""

from collections.abc import Sequence

from fedecg.inference.classification import (
    UNCERTAIN,
    UNREADABLE,
    Classification,
    Pulse,
    count_beats,
    seconds_by_label,
)
from fedecg.inference.episodes import every_episode, notable_episodes
from fedecg.report import page, wording

_MOST_EPISODES = 12
_WITHHELD = (UNCERTAIN, UNREADABLE)
_NOT_A_DEVICE = "fedecg is research software, not a medical device."


class Summaries:
    """Describes recordings in turn, and keeps what needs saying only once for the end."""

    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._described = False

    def describe(self, result: Classification) -> str:
        """Return a recording's heart rate, the share of each rhythm, and its episodes."""
        totals = seconds_by_label(result.windows)
        self._described = True
        self._notes |= dict.fromkeys(result.cautions)
        if totals.keys() & {UNCERTAIN, UNREADABLE}:
            self._notes[wording.NO_REASSURANCE] = None
        if result.windows[1:] and any(name in (result.burden or ()) for name in wording.ECTOPIC):
            self._notes[wording.BURDEN] = None
        rate = f"{result.heart_rate:.0f} bpm" if result.heart_rate else "unknown"
        shares = [
            (label, wording.share(s, result.seconds), wording.length(s), wording.meaning(label))
            for label, s in totals.items()
        ]
        if counts := count_beats(result.beats):
            self._notes[wording.BY_BEAT] = None
            shares = [
                (
                    c,
                    wording.share(n, len(result.beats)),
                    page.counted(n, "beat"),
                    wording.meaning(c),
                )
                for c, n in counts.items()
            ]
        lines = [
            f"{wording.name_of(result)}: {result.label}, heart rate {rate}",
            f"  {wording.provenance(result)}",
            "",
            *(_findings(result) if result.findings else _columns(shares, "<>><")),
            *(_episodes(result) if len(totals) > 1 or UNCERTAIN in totals else []),
        ]
        return "\n".join(lines).replace("\n\n\n", "\n\n").rstrip() + "\n"

    def footnotes(self) -> list[str]:
        """Return the cautions of all that was described, if anything was."""
        return [*self._notes, _NOT_A_DEVICE] if self._described else []


def _findings(result: Classification) -> list[str]:
    """Return a line for each finding that showed at any time, and then the others in brief."""
    findings, found, burden = result.findings or {}, result.found or (), result.burden or {}
    spells = [episode.label for episode in result.episodes or ()]
    rows = [("Finding", "Probability", "Burden", "Episodes", "")] + [
        (
            name,
            f"{findings[name]:.2f}",
            wording.share(burden[name], 1) if name in burden else page.MISSING,
            f"{spells.count(name):,}",
            wording.meaning(name, result) + (", at times" if name not in found else ""),
        )
        for name in dict.fromkeys([*found, *burden])
    ]
    if len(result.windows) == 1:
        lines = _columns([(*row[:2], row[4]) for row in rows], "<><")
    else:
        lines = _columns(rows, "<>>><")
    lines = lines if rows[1:] else []
    if others := [c for c in wording.by_precedence(result) if c not in (*found, *burden)]:
        likeliest = ", ".join(f"{name} {findings[name]:.2f}" for name in others[:3])
        lines.append(f"  Not found: {likeliest}{', and less likely ones' if others[3:] else ''}")
    totals = seconds_by_label(result.windows)
    if withheld := [f"{c} for {wording.length(totals[c])}" for c in _WITHHELD if c in totals]:
        lines.append(f"  Withheld: {', '.join(withheld)}")
    return lines


def _episodes(result: Classification) -> list[str]:
    episodes, pulse = every_episode(result), Pulse(result.beats, result.windows)
    shown = notable_episodes(episodes, _MOST_EPISODES)
    rows = [("From", "To", "Length", "Label", "bpm", "")] + [
        (
            *(wording.clock(edge, result.seconds) for edge in (episode.start, episode.end)),
            wording.length(episode.seconds),
            episode.label,
            wording.rate(pulse.rate(episode.start, episode.end)),
            episode.reason or "",
        )
        for episode in shown
    ]
    lines = ["", *_columns(rows, ">>><><")]
    if hidden := len(episodes) - len(shown):
        lines.append(f"  and {page.counted(hidden, 'shorter episode')}; --csv lists every window.")
    return lines


def _columns(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "".join(f"  {{:{a}{width}}}" for a, width in zip(alignments, widths, strict=True))
    return [layout.format(*row).rstrip() for row in rows]
