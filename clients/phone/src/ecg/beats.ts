/** Beat detection in one lead, as in fedecg/signal/beats.py, which describes the method. */

import {
  argmax,
  around,
  clip,
  diff,
  dot,
  interpolate,
  max,
  min,
  pad,
  type Run,
  range,
  round,
  running,
  searchSorted,
  sum,
  tabulate,
  where,
} from "./arrays.ts";
import {
  averageOutHum,
  blocks,
  envelope,
  noiseFloor,
  offsetsWithin,
  QRS_BAND,
  runningMedian,
  SHARP_BAND,
  toWorkRate,
  unitShape,
  WORK_FS_HZ,
} from "./envelope.ts";
import { bridge } from "./gaps.ts";

const REFRACTORY_S = 0.2;
const STRETCH_S = 1.6;
const ENOUGH_IN_A_PAUSE = 0.8;
const BEYOND_DOUBT = 2;

/** A hump of the envelope. One whose score passes 1 is a beat unless the rhythm speaks against it. */
interface Candidate {
  place: number;
  score: number;
}

// The share of its height with which a hump overshadows a neighbour.
const anyWaveShadow = (lagS: number) => interpolate(lagS, [0.23, 0.33], [0.95, 0]);
const tWaveShadow = (lagS: number) => interpolate(lagS, [0.33, 0.43, 0.55], [0.22, 0.06, 0]);

/** Return the humps that have no taller one within the refractory period. The edges may peak. */
function findHumps(heights: Float64Array): number[] {
  const padded = pad(heights, 1, "constant");
  const peaks: number[] = [];
  for (let i = 1; i < padded.length - 1; i++) {
    if (padded[i - 1] >= padded[i]) continue;
    let last = i;
    while (padded[last + 1] === padded[i]) last++;
    if (padded[last + 1] < padded[i]) peaks.push(((i + last) >> 1) - 1);
    i = last;
  }
  const distance = Math.floor(REFRACTORY_S * WORK_FS_HZ);
  const kept = peaks.map(() => true);
  const tallestFirst = range(0, peaks.length).sort(
    (a, b) => heights[peaks[b]] - heights[peaks[a]] || b - a,
  );
  for (const row of tallestFirst) {
    if (!kept[row]) continue;
    for (let k = row - 1; peaks[row] - peaks[k] < distance; k--) kept[k] = false;
    for (let k = row + 1; peaks[k] - peaks[row] < distance; k++) kept[k] = false;
  }
  return peaks.filter((_, row) => kept[row]);
}

/** Return the height of a typical beat near each place. */
function beatLevel(heights: Float64Array, places: number[]): number[] {
  const count = Math.max(1, round(heights.length / WORK_FS_HZ / STRETCH_S));
  const start = (i: number) => Math.floor((i * heights.length) / count);
  const tallest = tabulate(count, (i) => max(heights.subarray(start(i), start(i + 1))));
  const middles = where(count, (i) => tallest[i] > 0).map(
    (i) => start(i) + heights.length / count / 2,
  );
  if (!middles.length) return places.map(() => 0);
  const live = tallest.filter((height) => height > 0);
  const long = runningMedian(live, 31);
  const level = runningMedian(live, 7).map((short, i) => Math.max(short, long[i] / 2));
  return places.map((place) => interpolate(place, middles, level));
}

/** Return the humps that are not another beat's P or T wave. */
function scoreCandidates(trace: Float64Array): Candidate[] {
  const [qrs, sharp] = [envelope(trace, QRS_BAND), envelope(trace, SHARP_BAND)];
  const places = findHumps(qrs);
  const [level, sharpLevel] = [beatLevel(qrs, places), beatLevel(sharp, places)];
  return places.flatMap((place, row) => {
    let tShadow = 0.6 * sharpLevel[row] * tWaveShadow(place / WORK_FS_HZ);
    let shadow = 0.3 * level[row] * anyWaveShadow((trace.length - place) / WORK_FS_HZ);
    for (const other of places.slice(Math.max(row - 2, 0), row + 3)) {
      const lagS = Math.abs(place - other) / WORK_FS_HZ;
      if (other !== place) shadow = Math.max(shadow, anyWaveShadow(lagS) * qrs[other]);
      if (other < place) tShadow = Math.max(tShadow, tWaveShadow(lagS) * sharp[other]);
    }
    const score = Math.max(
      qrs[place] / (0.33 * level[row] + noiseFloor(qrs, place)),
      sharp[place] / Math.max(0.175 * sharpLevel[row] + 2.5 * noiseFloor(sharp, place), 1e-300),
    );
    return qrs[place] > shadow && sharp[place] > tShadow ? [{ place, score }] : [];
  });
}

const usualIntervals = (beats: number[]) => runningMedian(diff(beats), 11);

/** Drop doubtful beats that split one usual interval and look like no two beats nearby. */
function dropIntruders(trace: Float64Array, found: Candidate[]): number[] {
  const beats = found.map(({ place }) => place);
  if (beats.length < 4) return beats;
  const usual = usualIntervals(beats);
  const suspects = range(1, beats.length - 1)
    .filter((row) => beats[row + 1] - beats[row - 1] < 1.1 * usual[row])
    .filter((row) => found[row].score < BEYOND_DOUBT)
    .sort((a, b) => found[a].score - found[b].score);
  const kept = beats.map(() => true);
  for (const row of suspects) {
    if (!kept[row - 1] || !kept[row + 1]) continue;
    const shape = unitShape(trace, beats[row]);
    const nearby = beats.slice(Math.max(0, row - 8), row + 9);
    kept[row] = nearby.filter((other) => dot(unitShape(trace, other), shape) > 0.8).length > 2;
  }
  return beats.filter((_, row) => kept[row]);
}

/** Add the best near miss from each interval that is long enough to have lost a beat. */
function searchPauses(beats: number[], candidates: Candidate[]): number[] {
  if (beats.length < 4) return beats;
  const usual = usualIntervals(beats);
  const places = candidates.map(({ place }) => place);
  const all = [...beats];
  for (const row of where(usual.length, (i) => beats[i + 1] - beats[i] > 1.5 * usual[i])) {
    const margin = Math.max(0.3 * WORK_FS_HZ, usual[row] / 2);
    const inside = candidates.slice(
      searchSorted(places, beats[row] + margin),
      searchSorted(places, beats[row + 1] - margin),
    );
    const best = inside[argmax(inside.map(({ score }) => score))];
    if (best && best.score > ENOUGH_IN_A_PAUSE) all.push(best.place);
  }
  return all.sort((a, b) => a - b);
}

/** Return the place and the sign of each beat's largest swing from its baseline. */
function mainDeflections(trace: Float64Array, beats: number[]): { peak: number; sign: number }[] {
  const [wide, offsets] = [offsetsWithin(0.2, 2), offsetsWithin(0.07)];
  const swings = beats.map((beat) => {
    const nearby = around(trace, clip(beat, max(wide), trace.length - max(wide)), wide).sort();
    return around(trace, beat, offsets).map((value) => value - nearby[nearby.length >> 1]);
  });
  // Where R and S are about as large, hopping between them would look like an uneven rhythm.
  const votes = running(
    swings.map((own) => Math.sign(max(own) + min(own))),
    31,
    sum,
    "constant",
  );
  return swings.map((own, row) => {
    const sign = max(own) * 1.5 ** Math.sign(votes[row]) > -min(own) ? 1 : -1;
    return { peak: beats[row] + offsets[argmax(own.map((value) => sign * value))], sign };
  });
}

function detectInBlock(signal: ArrayLike<number>, fsHz: number): number[] {
  const smooth = averageOutHum(bridge(signal), fsHz);
  const trace = toWorkRate(smooth, fsHz);
  const candidates = scoreCandidates(trace);
  const likely = candidates.filter(({ score }) => score > 1);
  const beats = searchPauses(dropIntruders(trace, likely), candidates);
  const reach = Math.floor(fsHz / WORK_FS_HZ);
  const offsets = range(-reach, reach + 1);
  return mainDeflections(trace, beats).map(({ peak, sign }) => {
    const sample = round((peak * fsHz) / WORK_FS_HZ);
    const shift = offsets[argmax(around(smooth, sample, offsets).map((value) => sign * value))];
    return clip(sample + shift, 0, signal.length - 1);
  });
}

/** Return the sample of each QRS complex's main deflection, in rising order. */
export function detectBeats(signal: Float32Array | Float64Array, fsHz: number): number[] {
  const beats: number[] = [];
  const slack = (REFRACTORY_S / 2) * fsHz;
  for (const { start, end, from, to } of blocks(signal.length, fsHz)) {
    // Two blocks may place a beat on their seam a sample apart: take it once, from either.
    const first = Math.max(start - slack, (beats.at(-1) ?? Number.NEGATIVE_INFINITY) + slack);
    const found = detectInBlock(signal.subarray(from, to), fsHz).map((beat) => from + beat);
    beats.push(...found.filter((beat) => beat > first && beat < end));
  }
  return beats;
}

/** Return the beats that lie in a window, counted from its start. */
export function beatsIn(beats: number[], [start, end]: Run): number[] {
  return beats.slice(searchSorted(beats, start), searchSorted(beats, end)).map((b) => b - start);
}
