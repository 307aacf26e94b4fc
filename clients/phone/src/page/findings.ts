/** What a model of findings says of one recording, and where to see it. */

import type { Classification, Episode } from "../ecg/classification.ts";
import { type Child, fill, h, note } from "./dom.ts";
import { chanceOf, clock, counted, glossOf, meaning, toneOf } from "./words.ts";

// A rare finding is called at well under a half.
const LIKELIHOODS = [
  [0.9, "Very likely"],
  [0.65, "Likely"],
  [0.35, "Possible"],
  [0, "Not ruled out"],
] as const;

// It outlives each drawing of the screen, so that it stays open.
const fold = h("details");

/** Returns the episode that shows a finding best. A whole strip comes before a part of one. */
export function clearest({ episodes = [] }: Classification, label: string): Episode | undefined {
  const wholeS = ({ start, end }: Episode) => Math.min(Math.round(end - start), 10);
  return episodes
    .filter((episode) => episode.label === label)
    .sort((a, b) => wholeS(b) - wholeS(a) || b.confidence - a.confidence)[0];
}

function burdenOf({ burden, episodes = [], windows }: Classification, label: string): string {
  const share = burden?.[label];
  if (!share || windows.length < 2) return "";
  if (share === 1) return "All of the judged time";
  const count = episodes.filter((episode) => episode.label === label).length;
  return `${chanceOf(share)} of the judged time · ${counted(count, "episode")}`;
}

function row(result: Classification, label: string, show: (episode: Episode) => void): Child {
  const [probability, episode] = [result.findings?.[label] ?? 0, clearest(result, label)];
  const likelihood = result.found?.includes(label)
    ? `${LIKELIHOODS.find(([least]) => probability >= least)?.[1]}: ${chanceOf(probability)}`
    : `Only at times: ${chanceOf(episode?.confidence ?? 0)} in its strip`;
  const burden = burdenOf(result, label);
  const lines = [
    h("b", { className: toneOf(label) }, meaning(label)),
    h("small", {}, glossOf(label)),
    h("span", { className: "likelihood" }, likelihood),
    burden && h("small", {}, burden),
  ];
  if (!episode) return h("div", { className: "row" }, lines);
  return h(
    "button",
    { className: "row", id: `finding-${label}`, onclick: () => show(episode) },
    lines,
    h(
      "small",
      { className: "link" },
      `Show the strip at ${clock(Math.max(episode.strip, episode.start))}`,
    ),
  );
}

/** Returns the findings of the whole recording, and then those of only some of its windows. */
export function findingsList(result: Classification, show: (episode: Episode) => void): Child {
  const labels = [...new Set([...(result.found ?? []), ...Object.keys(result.burden ?? {})])];
  return (
    labels.length > 0 &&
    h(
      "section",
      { className: "list", ariaLabel: "Findings" },
      labels.map((label) => row(result, label, show)),
    )
  );
}

export function everyProbability({ findings, episodes }: Classification): Child {
  if (!findings) return null;
  fill(
    fold,
    h("summary", {}, "All that was looked for"),
    !episodes?.length && note("No part could be judged, so do not rely on these."),
    h(
      "dl",
      { className: "chances" },
      Object.entries(findings)
        .sort(([, a], [, b]) => b - a)
        .map(([label, own]) => [h("dt", {}, meaning(label)), h("dd", {}, chanceOf(own))]),
    ),
  );
  return fold;
}
