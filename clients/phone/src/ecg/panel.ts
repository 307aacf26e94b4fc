/** Classifying one lead with a model of findings, as in fedecg/inference/panel.py. */

import { type Run, range, round, roundTo, sum, swing } from "./arrays.ts";
import { beatsIn } from "./beats.ts";
import {
  BATCH,
  type Classification,
  labelTiles,
  type Model,
  secondsByLabel,
  uncertain,
  type Verdict,
  wasSeen,
} from "./classification.ts";
import { cleanWindow } from "./filters.ts";
import { callFindings, findingEpisodes, labelFindings, ofRecording, steadied } from "./findings.ts";
import { bridge } from "./gaps.ts";
import { reasonInTiming, timeBeats, UNSURE } from "./signs.ts";
import { cutsOf, type Tile, wholeWindows } from "./windows.ts";

export const ONE_LEAD =
  "One lead: it only hints at which bundle is blocked, and may hide P waves, flutter and pacing. " +
  "Confirm those on twelve leads. The model has its limits too: it does not look for infarction, " +
  "ischaemia, long QT, pre-excitation, other tachycardias, or AV block beyond the first degree.";

function ask(model: Model, signal: Float32Array, fsHz: number, cuts: Run[]): number[][] {
  const cleaned = (cut: Run) => {
    const window = bridge(signal.subarray(...cut));
    // Filters leave rounding errors of a flat line, which the view would scale up.
    return cleanWindow(swing(window) ? window : window.fill(0), fsHz, model.filters);
  };
  return range(0, cuts.length, BATCH).flatMap((first) =>
    model.predict(cuts.slice(first, first + BATCH).map(cleaned)),
  );
}

const RHYTHMS = ["NSR", "SBRAD", "STACH", "AFIB", "AFLT", "PACED"];
export const SURELY_ECG = 0.85;
const PERHAPS_ECG = 0.5;

/** Return how sure the model is of a rhythm in live signal that seemed to have no window. */
export function secondOpinion(model: Model, signal: Float32Array, fsHz: number, tiles: Tile[]) {
  if (!model.thresholds || tiles.some(({ window }) => window)) return 0;
  const size = round(fsHz);
  const isLive = (second: Float32Array) => second.every(Number.isFinite) && swing(second) > 0;
  const starts = range(0, signal.length - size + 1, size);
  if (!starts.every((start) => isLive(signal.subarray(start, start + size)))) return 0;
  const answers = ask(model, signal, fsHz, wholeWindows(signal.length, fsHz));
  const sums = answers.map((own) => sum(own.filter((_, i) => RHYTHMS.includes(model.classes[i]))));
  return sum(sums) / sums.length;
}

function judge(model: Model, answer: number[], beats: number[], cut: Run): Verdict {
  const found = callFindings(model, answer);
  const [label] = found;
  const reason = label
    ? reasonInTiming(label, timeBeats(beatsIn(beats, cut), cut[1] - cut[0]))
    : UNSURE;
  if (reason) return uncertain(reason);
  return { label, confidence: roundTo(answer[model.classes.indexOf(label)], 4), reason, found };
}

/** Return whole windows, each with its readable samples, for want of one that is all readable. */
function partlyReadable(tiles: Tile[], samples: number, fsHz: number, perhapsEcg: boolean) {
  const readable = tiles.filter((tile) => tile.readable || perhapsEcg);
  const overlap = ([first, last]: Run) =>
    sum(
      readable.map(({ start, end }) => Math.max(Math.min(last, end) - Math.max(first, start), 0)),
    );
  const cuts = wholeWindows(samples, fsHz).filter(overlap);
  return { cuts, lengths: cuts.map(overlap) };
}

/** `beats` are those outside unreadable spans. */
export function judgeFindings(
  model: Model,
  signal: Float32Array,
  fsHz: number,
  beats: number[],
  tiles: Tile[],
  rhythm: number,
): Omit<Classification, "fs" | "seconds" | "heart_rate" | "beats" | "cautions"> {
  const [{ classes }, seen] = [model, tiles.filter(({ window }) => window)];
  const { cuts, lengths } = seen.length
    ? { cuts: cutsOf(seen), lengths: seen.map(({ start, end }) => end - start) }
    : partlyReadable(tiles, signal.length, fsHz, rhythm >= PERHAPS_ECG);
  const raw = ask(model, signal, fsHz, cuts);
  const answers = steadied(classes, raw);
  const verdicts = seen.map((_, row) => judge(model, answers[row], beats, cuts[row]));
  const windows = labelTiles(tiles, fsHz, verdicts.values()).map((own) => ({ found: [], ...own }));

  let row = 0;
  const byTile = tiles.map(({ window }) => (window ? answers[row++] : []));
  const episodes = findingEpisodes(classes, windows, byTile);
  const seenS = sum(windows.filter(wasSeen).map(({ start, end }) => end - start));
  const shares = [...secondsByLabel(episodes)].map(([name, s]) => [name, roundTo(s / seenS, 4)]);

  const means = ofRecording(
    classes,
    raw,
    lengths.map((length) => length / fsHz),
  );
  const findings = classes.map((name, i) => [name, Number(means[i].toPrecision(6))]);
  // What was seen only through noise or gaps has probabilities, and is not called.
  const found = episodes.length ? callFindings(model, means) : [];
  const label = labelFindings(found, windows);
  return {
    label: label === "unreadable" && rhythm >= PERHAPS_ECG ? "uncertain" : label,
    windows,
    findings: cuts.length ? Object.fromEntries(findings) : null,
    found,
    burden: Object.fromEntries(shares),
    episodes,
  };
}
