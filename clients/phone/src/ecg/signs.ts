/** What can be measured in a window without a model, as in fedecg/inference/signs.py. */

import {
  argmax,
  argmin,
  around,
  byColumn,
  centred,
  clip,
  detrended,
  diff,
  dot,
  max,
  mean,
  median,
  minus,
  norm,
  range,
  round,
  sorted,
  sum,
  swing,
  tabulate,
} from "./arrays.ts";
import { steepRun } from "./features.ts";
import { gaussian, MODEL_FS_HZ, WINDOW_S } from "./filters.ts";
import { power, rfft, upsample } from "./fourier.ts";

const FS_HZ = 4 * MODEL_FS_HZ;
const FLUTTER_BAND_HZ = [3.8, 5.8];
const HUM_BAND_HZ = [8, 40];
const SLOWEST_FOR_SPIKES_HZ = 200;
const TINY = 1e-9;
const FEW_BEATS = "too few beats";

export const UNSURE = "low confidence";

const samples = (seconds: number) => round(seconds * FS_HZ);
const PEAK = samples(0.35);
const OFFSETS = range(-PEAK, samples(0.25));

interface Timing {
  rateBpm: number;
  pauseS: number;
  unevenness: number;
}

export interface Signs extends Timing {
  qrsS: number;
  lateWaveS: number;
  pWave: number;
  flutter: number;
  spike: number;
  noise: number;
  hum: number;
  oddness: number;
}

/** Return where the steep part of a beat starts and ends, across notches and turning points. */
function qrsBounds(beat: Float64Array, cuts: Float64Array[]): number[] {
  const start = PEAK - samples(0.16);
  const slope = diff(beat.subarray(start, PEAK + samples(0.2))).map(Math.abs);
  const strays = cuts.flatMap((cut) => [...diff(minus(cut, beat)).map(Math.abs)]);
  const noise = median(strays) / Math.sqrt(cuts.length);
  const least = Math.min(0.07 * max(slope) + 4 * noise, max(slope));
  return steepRun(slope, least, samples(0.02)).map((edge) => start + edge);
}

/** Return the width of the trough that follows the peak of a beat whose baseline is 0. */
function troughAfterPeakS(wave: Float64Array, height: number): number {
  const start = PEAK - samples(0.09);
  const peak = start + argmax(wave.subarray(start, PEAK + samples(0.03)));
  const nadir = peak + argmin(wave.subarray(peak, peak + samples(0.1)));
  const depth = Math.min(0, max(wave.subarray(nadir, nadir + samples(0.08)))) - wave[nadir];
  if (wave[peak] < 0.25 * height || depth < 0.1 * height) return 0;
  const below = wave.map((value) => Number(value < wave[nadir] + 0.7 * depth));
  return (argmin(below.subarray(nadir)) + argmin(below.slice(0, nadir + 1).reverse()) - 1) / FS_HZ;
}

function pWave(cuts: Float64Array[], onset: number): number {
  const before = cuts.map((cut) => {
    const stretch = cut.subarray(Math.max(onset - samples(0.24), 0), onset - samples(0.015));
    const wave = detrended(gaussian(stretch, samples(0.01)));
    const size = norm(wave) + TINY;
    return wave.map((value) => value / size);
  });
  const total = byColumn(before, sum);
  return median(
    before.map((own) => dot(own, minus(total, own)) / (norm(minus(total, own)) + TINY)),
  );
}

/** Return the share of the signal between complexes that one steady wave in a band explains. */
function tone(cleaned: Float32Array, beatsS: number[], bandHz: number[]): number {
  const between = new Float64Array(cleaned.length).fill(1);
  for (const beatS of beatsS) {
    const place = round(beatS * MODEL_FS_HZ);
    between.fill(0, clip(place - 9, 0, cleaned.length - 1), place + 12);
  }
  const slope = gaussian(cleaned, 2, 1).map((value, i) => value * between[i]);
  const [low, high] = bandHz.map((hz) => round(4 * WINDOW_S * hz));
  const band = power(rfft(slope, 4 * slope.length)).subarray(low, high);
  return (2 * max(band)) / (sum(between) * dot(slope, slope) + TINY ** 2);
}

/** Return the height of the narrowest thing that comes before most beats. */
function spike(raw: Float64Array, fsHz: number, beats: number[]): number {
  if (fsHz < SLOWEST_FOR_SPIKES_HZ) return 0;
  const step = Math.max(1, round(0.004 * fsHz));
  const offsets = range(-round(0.3 * fsHz), -round(0.025 * fsHz));
  const heights = beats.map((beat) => {
    const cut = around(raw, beat, offsets);
    const juts = tabulate(cut.length - 2 * step, (i) => {
      const [left, middle, right] = [cut[i], cut[i + step], cut[i + 2 * step]];
      return Math.max(middle - Math.max(left, right), Math.min(left, right) - middle);
    }).sort();
    return max(juts) - 3 * Math.max(juts[Math.floor(0.95 * juts.length)], 0);
  });
  return median(heights);
}

function noise(cuts: Float64Array[]): number {
  const sparse = cuts.map((cut) => cut.filter((_, i) => i % 4 === 0));
  const nearest = sparse.map(
    (own) => sorted(sparse.map((other) => norm(minus(own, other)) ** 2))[1],
  );
  return Math.sqrt(median(nearest) / sparse[0].length);
}

/** Return how far the QRS least like the others differs from them, as a share of their size. */
function oddness(fine: Float64Array, beatsS: number[]): number {
  const offsets = range(-samples(0.1), samples(0.15));
  const cuts = beatsS.map((beatS) => centred(around(fine, samples(beatS), offsets)));
  const usual = byColumn(cuts, median);
  return max(cuts.map((cut) => norm(minus(cut, usual)))) / (norm(usual) + TINY);
}

const isWhole = (beatS: number) => beatS > 0.35 && beatS < WINDOW_S - 0.25;

/** Return the signs that take only the places of the beats, unless under three are whole. */
export function timeBeats(beats: number[], length: number): Timing | null {
  const beatsS = beats.map((beat) => (beat * WINDOW_S) / length);
  if (beatsS.filter(isWhole).length < 3) return null;
  const usualS = median(diff(beatsS));
  return {
    rateBpm: 60 / usualS,
    pauseS: max(diff([0, ...beatsS, WINDOW_S])),
    unevenness: swing(diff(beatsS)) / usualS,
  };
}

/** Measure a window, given before and after cleaning, unless it has under three whole beats. */
export function measureSigns(
  raw: Float64Array,
  fsHz: number,
  cleaned: Float32Array,
  beats: number[],
): Signs | null {
  const timeS = (beat: number) => (beat * WINDOW_S) / raw.length;
  const timing = timeBeats(beats, raw.length);
  if (!timing) return null;
  const whole = beats.filter((beat) => isWhole(timeS(beat)));
  const fine = upsample(cleaned, FS_HZ / MODEL_FS_HZ);
  const cuts = whole.map((beat) => centred(around(fine, samples(timeS(beat)), OFFSETS)));
  const typical = byColumn(cuts, median);
  const [onset, end] = qrsBounds(typical, cuts);
  const level = mean(typical.subarray(onset - samples(0.02), onset));
  const sides = [1, -1].map((sign) => typical.map((value) => sign * (value - level)));
  const height = max(sides[0].subarray(onset, end + 1).map(Math.abs)) + TINY;
  const beatsS = beats.map(timeS);
  return {
    ...timing,
    qrsS: (end - onset) / FS_HZ,
    lateWaveS: max(sides.map((wave) => troughAfterPeakS(wave, height))),
    pWave: pWave(cuts, onset),
    flutter: tone(cleaned, beatsS, FLUTTER_BAND_HZ),
    spike: spike(raw, fsHz, whole) / height,
    noise: noise(cuts) / height,
    hum: tone(cleaned, beatsS, HUM_BAND_HZ),
    oddness: oddness(fine, beatsS),
  };
}

const firstOf = (objections: Record<string, boolean>) =>
  Object.entries(objections).find(([, holds]) => holds)?.[0] ?? null;

const SINUS = ["NSR", "SBRAD", "STACH"];

const objectionsOfTiming = (label: string, { rateBpm, pauseS }: Timing) => ({
  "long pause": SINUS.includes(label) && pauseS > 2.5,
  "very slow": SINUS.includes(label) && rateBpm < (label === "NSR" ? 40 : 35),
  "very fast": SINUS.includes(label) && rateBpm > (label === "NSR" ? 140 : 180),
});

/** Return what speaks against a finding. The limits on shapes are not for those. */
export const reasonInTiming = (label: string, timing: Timing | null): string | null =>
  timing ? firstOf(objectionsOfTiming(label, timing)) : FEW_BEATS;

/** Return why a window should not be given `label`, as fedecg/inference/doubt.py does. */
export function reasonToDoubt(
  label: string,
  confidence: number,
  signs: Signs | null,
): string | null {
  if (!signs) return FEW_BEATS;
  const normal = label === "NSR";
  const objections = {
    "pacing spikes": signs.spike > 0.05,
    "flutter waves": signs.flutter > (label === "AFIB" ? 0.35 : 0.65),
    hum: signs.hum > 0.5,
    ...objectionsOfTiming(label, signs),
    "wide QRS": normal && signs.qrsS > 0.12,
    "broad end of the QRS": normal && signs.lateWaveS > 0.04,
    "may be paced": label === "LBBB" && (signs.qrsS > 0.18 || signs.lateWaveS > 0.065),
    "no steady P wave": normal && signs.pWave < 0.5,
    "even rhythm": label === "AFIB" && signs.unevenness < 0.2,
    "no odd beat": label === "PVC" && signs.oddness < 0.45,
    noisy: ["AFIB", "PVC", "LBBB"].includes(label) && signs.noise > 0.12,
    [UNSURE]: confidence < 0.5,
  };
  return firstOf(objections);
}
