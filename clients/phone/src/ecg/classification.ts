/** What a model made of a recording, as in fedecg/inference/classification.py. */

import { argmax, mean, roundTo, searchSorted, sum } from "./arrays.ts";
import type { Filters } from "./filters.ts";
import type { Tile } from "./windows.ts";

const TOO_SHORT = "under 10 s of readable signal";
const FEWEST_SECONDS_FOR_A_RATE = 4;

/** How many windows a model is shown at once. */
export const BATCH = 16;

export interface Model {
  classes: string[];
  cautions: string[];
  filters: Filters;
  /** A model of findings calls each class above its threshold, and never one that has none. */
  thresholds?: (number | null)[];
  /** Return each cleaned window's probability of each class. */
  predict(windows: Float32Array[]): number[][];
}

/** A part of a recording, in seconds. Its label is a class, "uncertain" or "unreadable". */
export interface Window {
  start: number;
  end: number;
  label: string;
  confidence: number;
  reason: string | null;
  found?: string[];
}

/** Consecutive windows with one finding. `strip` is the start of the 10 s that show it best. */
export interface Episode extends Omit<Window, "found"> {
  strip: number;
}

/** The keys are those of `fedecg classify --json`. The last four come of a model of findings. */
export interface Classification {
  fs: number;
  seconds: number;
  heart_rate: number | null;
  label: string;
  windows: Window[];
  beats: { time: number }[];
  cautions: string[];
  findings?: Record<string, number> | null;
  found?: string[];
  burden?: Record<string, number>;
  episodes?: Episode[];
}

export type Verdict = Omit<Window, "start" | "end">;

export const uncertain = (reason: string): Verdict => ({
  label: "uncertain",
  confidence: 0,
  reason,
});

/** Return the tiles as windows. `verdicts` has one for each that the model saw. */
export function labelTiles(tiles: Tile[], fsHz: number, verdicts: Iterator<Verdict>): Window[] {
  const verdictOn = ({ window, readable }: Tile): Verdict => {
    if (window) return verdicts.next().value;
    return readable ? uncertain(TOO_SHORT) : { label: "unreadable", confidence: 0, reason: null };
  };
  return tiles.map((tile) => ({
    start: roundTo(tile.start / fsHz, 3),
    end: roundTo(tile.end / fsHz, 3),
    ...verdictOn(tile),
  }));
}

export const wasSeen = ({ label, reason }: Window): boolean =>
  label !== "unreadable" && reason !== TOO_SHORT;

export function secondsByLabel(parts: (Window | Episode)[]): Map<string, number> {
  const totals = new Map<string, number>();
  for (const { label, start, end } of parts) {
    totals.set(label, (totals.get(label) ?? 0) + (end - start));
  }
  return totals;
}

/** Return the mean beats a minute, leaving out the intervals that span unreadable signal. */
export function heartRate(timesS: number[], windows: Window[]): number | null {
  const breaksS = windows
    .filter(({ label }) => label === "unreadable")
    .map(({ start, end }) => (start + end) / 2);
  const intervalsS = timesS
    .slice(1)
    .flatMap((timeS, i) =>
      searchSorted(breaksS, timeS) === searchSorted(breaksS, timesS[i]) ? [timeS - timesS[i]] : [],
    );
  return sum(intervalsS) < FEWEST_SECONDS_FOR_A_RATE ? null : roundTo(60 / mean(intervalsS), 1);
}

/** Return the label of most of the time that the model saw. NSR must hold for more than half. */
export function overallLabel(windows: Window[]): string {
  const seen = windows.filter(wasSeen);
  const totals = secondsByLabel(seen.length ? seen : windows);
  if ((totals.get("NSR") ?? 0) <= sum([...totals.values()]) / 2) totals.delete("NSR");
  return [...totals.keys()][argmax([...totals.values()])];
}
