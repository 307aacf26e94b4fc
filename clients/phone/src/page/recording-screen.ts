/** One recording: what the model says, the trace, and the owner's label. */

import { argmax } from "../ecg/arrays.ts";
import { type Episode, secondsByLabel, type Window } from "../ecg/classification.ts";
import { work } from "../engine.ts";
import { type Entry, recordings } from "../store.ts";
import { actions, button, type Child, card, caution, h, note, paragraph } from "./dom.ts";
import { save, signalAsCsv } from "./exports.ts";
import { clearest, everyProbability, findingsList } from "./findings.ts";
import { labelControl } from "./labels.ts";
import { remove } from "./library.ts";
import { gainFor, PAGE_S, paper, type Span } from "./paper.ts";
import { go, place, update } from "./state.ts";
import {
  chanceOf,
  clock,
  counted,
  dayOf,
  isDoubtful,
  lengthOf,
  meaning,
  modelOf,
  NOT_A_DEVICE,
  timeOf,
  toneOf,
} from "./words.ts";

const SLIVER_S = 0.1; // too short for a sheet of its own

let shown: { id: string; drawing?: { trace: Float32Array; gain: number } } | undefined;

/** Returns the filtered trace if it is at hand, and otherwise sends for it. */
function drawingOf(entry: Entry) {
  if (shown?.id !== entry.id) {
    const own: NonNullable<typeof shown> = { id: entry.id };
    shown = own;
    void work("trace", entry).then((trace) => {
      own.drawing = { trace, gain: gainFor(trace, entry.calibrated) };
      update({});
    });
  }
  return shown?.drawing;
}

function verdictOf({ verdict }: Entry): Child {
  if (!verdict) return h("h1", {}, "Not classified yet");
  const { label, heart_rate: pulse, windows, episodes } = verdict.found;
  const seconds = secondsByLabel(windows);
  const shares = [...seconds]
    .filter(([each]) => !episodes || isDoubtful(each)) // findings have a list of their own
    .map(([each, total]) => `${meaning(each)} ${lengthOf(total)}`);
  const parts = [pulse && `${Math.round(pulse)} bpm`, ...(seconds.size > 1 ? shares : [])];
  return [
    h("h1", { className: toneOf(label) }, meaning(label)),
    paragraph(parts.filter(Boolean).join(" · ")),
    note(`By ${modelOf(verdict)}.`),
    [label, ...seconds.keys()].some(isDoubtful) &&
      note("Unreadable and uncertain do not mean normal. A dangerous rhythm can look like either."),
  ];
}

/** Returns the parts of a recording that each fill one sheet at most, and have one label. */
function pagesOf({ verdict, seconds }: Entry): (Span & { window?: Window })[] {
  return (verdict?.found.windows ?? [undefined]).flatMap((window) => {
    const { start, end } = window ?? { start: 0, end: seconds };
    const length = Math.max(1, Math.ceil((end - start - SLIVER_S) / PAGE_S));
    return Array.from({ length }, (_, i) => {
      const from = start + i * PAGE_S;
      return { start: from, end: Math.min(from + PAGE_S, end), window };
    });
  });
}

/** Returns the page of an episode that holds most of its strip. */
function pageOf(entry: Entry, { start, end, strip }: Episode): number {
  const from = Math.max(start, strip);
  const to = Math.min(end, strip + PAGE_S);
  return argmax(pagesOf(entry).map((page) => Math.min(page.end, to) - Math.max(page.start, from)));
}

const turn = (page: number) => go({ ...place(), page }, "replaceState");

function pager(titles: string[], page: number): Child {
  const select = h(
    "select",
    { id: "window", ariaLabel: "Part of the recording", value: `${page}` },
    titles.map((title, i) => h("option", { value: `${i}` }, title)),
  );
  select.onchange = () => turn(Number(select.value));
  const arrow = (text: string, ariaLabel: string, to: number) =>
    h("button", { id: ariaLabel, ariaLabel, disabled: !titles[to], onclick: () => turn(to) }, text);
  const [earlier, later] = [arrow("‹", "Earlier", page - 1), arrow("›", "Later", page + 1)];
  return h("div", { className: "pager" }, earlier, select, later);
}

function strip(entry: Entry): Child {
  const [drawing, pages] = [drawingOf(entry), pagesOf(entry)];
  if (!drawing) return h("div", { className: "paper" });
  const result = entry.verdict?.found;
  const best = result && clearest(result, result.label);
  const page = Math.min(place().page ?? (best ? pageOf(entry, best) : 0), pages.length - 1);
  const titles = pages.map(
    ({ start, window }) => `${clock(start)} ${meaning(window?.label ?? "")}`,
  );
  const { window, ...span } = pages[page];
  const beats = result?.beats.map(({ time }) => time) ?? [];
  const scale = entry.calibrated ? `${drawing.gain} mm/mV` : "height not calibrated";
  const confidence = `${result?.episodes ? "probability" : "confidence"} ${chanceOf(window?.confidence ?? 0)}`;
  const why = window?.reason ?? (isDoubtful(window?.label ?? "") ? "" : confidence);
  const others = window?.found?.slice(1) ?? [];
  return [
    pager(titles, page),
    paper(drawing.trace, entry.fsHz, drawing.gain, span, beats),
    note(
      `${clock(span.start)} to ${clock(span.end)}, 25 mm/s, ${scale}. `,
      window && `${[meaning(window.label), why].filter(Boolean).join(": ")}.`,
      others.length > 0 && ` Also here: ${others.map(meaning).join("; ")}.`,
    ),
  ];
}

export function recordingScreen(entry: Entry): Child {
  const { verdict } = entry;
  const cautions = verdict?.found.cautions ?? [];
  const show = (episode: Episode) => {
    turn(pageOf(entry, episode));
    document.querySelector(".pager")?.scrollIntoView();
  };
  const exportSignal = async () => {
    const signal = await recordings.signal(entry.id);
    if (signal) save(`${entry.name.replace(/\.\w+$/, "")}-ecg.csv`, signalAsCsv(entry, signal));
  };
  const deleteOne = async () => {
    if (!confirm("Delete this recording from the phone?")) return;
    await remove([entry]);
    go({ screen: "recordings" }, "replaceState");
  };
  return [
    note(`${dayOf(entry.recordedAt)}, ${timeOf(entry.recordedAt)} · ${entry.name}`),
    verdictOf(entry),
    verdict && findingsList(verdict.found, show),
    cautions.length > 0 && caution(cautions.map((text) => note(text))),
    strip(entry),
    verdict && everyProbability(verdict.found),
    card(
      labelControl("Your label, to train on", [entry]),
      note(
        entry.windows
          ? `It has ${counted(entry.windows, "window")} of 10 s to train on. Label it only if you know its rhythm.`
          : "No part of it is clean enough to train on.",
      ),
    ),
    actions(button("Export samples", exportSignal), button("Delete", deleteOne, "danger")),
    note(NOT_A_DEVICE),
  ];
}
