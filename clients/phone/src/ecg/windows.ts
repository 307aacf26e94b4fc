/** Cutting a recording into windows, as in fedecg/data/examples.py and fedecg/inference/tiling.py. */

import { clip, findRuns, type Run, range, round } from "./arrays.ts";
import { cleanWindow, type Filters, WINDOW_S } from "./filters.ts";
import { bridge, findGaps } from "./gaps.ts";

/** A recorder that promises 10 s may stop a few samples early. */
export const SHORTEST_S = WINDOW_S - 0.05;
const SLIVER_S = 0.5;
const FLAT_S = 2;

/** Samples that get one label, and the window around them that the model sees, if one fits. */
export interface Tile {
  start: number;
  end: number;
  readable: boolean;
  window?: Run;
}

/** Return a recording's consecutive windows, cleaned, without those that have a gap or go flat. */
export function trainingWindows(
  signal: Float32Array,
  fsHz: number,
  filters: Filters,
): Float32Array[] {
  const size = round(WINDOW_S * fsHz);
  return range(0, signal.length - size + 1, size).flatMap((start) => {
    const raw = signal.subarray(start, start + size);
    const window = bridge(raw);
    const still = findRuns(size - 1, (i) => window[i] === window[i + 1]);
    const isFlat = still.some(([first, end]) => end - first >= FLAT_S * fsHz);
    return isFlat || findGaps(raw, fsHz).length ? [] : [cleanWindow(window, fsHz, filters)];
  });
}

function tileStretch(start: number, end: number, fsHz: number): Tile[] {
  if (end <= start) return [];
  if (end - start < SHORTEST_S * fsHz) return [{ start, end, readable: true }];
  const [step, sliver] = [WINDOW_S * fsHz, SLIVER_S * fsHz];
  const [first, last] = [Math.ceil((start + sliver) / step), Math.floor((end - sliver) / step)];
  const size = Math.min(round(step), end - start);
  return range(first - 1, last + 1).map((line) => {
    const begin = clip(round(line * step), start, end - size);
    return {
      start: line < first ? start : round(line * step),
      end: line === last ? end : round((line + 1) * step),
      readable: true,
      window: [begin, begin + size],
    };
  });
}

/** Return tiles that cover a recording, cut at every 10 s and at each unreadable span's edges. */
export function layTiles(samples: number, fsHz: number, unreadable: Run[]): Tile[] {
  const tiles: Tile[] = [];
  let done = 0;
  for (const [startS, endS] of unreadable) {
    const [start, end] = [round(startS * fsHz), round(endS * fsHz)];
    tiles.push(...tileStretch(done, start, fsHz), { start, end, readable: false });
    done = end;
  }
  return [...tiles, ...tileStretch(done, samples, fsHz)];
}

/** Return the windows that a model sees of these tiles. */
export const cutsOf = (tiles: Tile[]): Run[] =>
  tiles.flatMap(({ window }) => (window ? [window] : []));

/** Return each whole 10 s of a recording. */
export function wholeWindows(samples: number, fsHz: number): Run[] {
  const size = Math.min(round(WINDOW_S * fsHz), samples);
  return range(0, 1 + Math.floor((samples / fsHz - SHORTEST_S) / WINDOW_S)).map((row) => {
    const start = Math.min(round(row * WINDOW_S * fsHz), samples - size);
    return [start, start + size];
  });
}
