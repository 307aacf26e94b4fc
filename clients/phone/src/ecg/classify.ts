/** Labelling a recording, as in fedecg/inference/model.py. */

import { argmax, type Run, roundTo, searchSorted } from "./arrays.ts";
import { beatsIn, detectBeats } from "./beats.ts";
import {
  BATCH,
  type Classification,
  heartRate,
  labelTiles,
  type Model,
  overallLabel,
  uncertain,
  type Verdict,
} from "./classification.ts";
import { InputError } from "./errors.ts";
import { cleanWindow, DEFAULT_FILTERS, WINDOW_S } from "./filters.ts";
import { bridge, withoutGlitches } from "./gaps.ts";
import { judgeFindings, ONE_LEAD, SURELY_ECG, secondOpinion } from "./panel.ts";
import { findUnreadable } from "./quality.ts";
import { measureSigns, reasonToDoubt } from "./signs.ts";
import { cutsOf, layTiles, SHORTEST_S, type Tile } from "./windows.ts";

const SLOWEST_FAITHFUL_HZ = 100;

function* judge(
  model: Model,
  signal: Float32Array,
  fsHz: number,
  beats: number[],
  cuts: Run[],
): Generator<Verdict> {
  for (let first = 0; first < cuts.length; first += BATCH) {
    const batch = cuts.slice(first, first + BATCH);
    const raw = batch.map((cut) => bridge(signal.subarray(...cut)));
    const answers = model.predict(raw.map((window) => cleanWindow(window, fsHz, model.filters)));
    for (const [row, cut] of batch.entries()) {
      const own = beatsIn(beats, cut);
      // The limits on the signs hold for the default filters, whichever the model has.
      const signs = measureSigns(raw[row], fsHz, cleanWindow(raw[row], fsHz, DEFAULT_FILTERS), own);
      const best = argmax(answers[row]);
      const [label, confidence] = [model.classes[best], answers[row][best]];
      const reason = reasonToDoubt(label, confidence, signs);
      yield reason ? uncertain(reason) : { label, confidence: roundTo(confidence, 4), reason };
    }
  }
}

function judgeRhythm(
  model: Model,
  signal: Float32Array,
  fsHz: number,
  beats: number[],
  tiles: Tile[],
) {
  const windows = labelTiles(tiles, fsHz, judge(model, signal, fsHz, beats, cutsOf(tiles)));
  return { label: overallLabel(windows), windows };
}

/** Label one lead: unfiltered, in any unit and polarity, with NaN where samples are missing. */
export function classify(model: Model, raw: Float32Array, fsHz: number): Classification {
  if (raw.length < SHORTEST_S * fsHz) {
    throw new InputError(
      `The recording is too short: ${Math.floor((100 * raw.length) / fsHz) / 100} s at ${fsHz} Hz, ` +
        `and it must be at least ${WINDOW_S} s. Record for longer, or check the sampling rate.`,
    );
  }
  const signal = withoutGlitches(raw, fsHz);
  const beats = detectBeats(signal, fsHz);
  const doubted = findUnreadable(signal, fsHz, beats);
  const rhythm = secondOpinion(model, signal, fsHz, layTiles(signal.length, fsHz, doubted));
  const unreadable = rhythm >= SURELY_ECG ? [] : doubted;
  const tiles = layTiles(signal.length, fsHz, unreadable);
  // Python's two kinds of model may differ over a beat on the very edge of an unreadable span.
  const [ends, edgesS] = [tiles.map(({ end }) => end), unreadable.flat()];
  const readable = beats.filter((beat) =>
    model.thresholds
      ? searchSorted(edgesS, beat / fsHz, "right") % 2 === 0
      : tiles[searchSorted(ends, beat, "right")].readable,
  );
  const judged = model.thresholds
    ? judgeFindings(model, signal, fsHz, readable, tiles, rhythm)
    : judgeRhythm(model, signal, fsHz, beats, tiles);
  const timesS = readable.map((beat) => roundTo(beat / fsHz, 5));
  const slow = `Low sampling rate: under ${SLOWEST_FAITHFUL_HZ} Hz, beats lose their shape.`;
  return {
    fs: fsHz,
    seconds: judged.windows[tiles.length - 1].end,
    heart_rate: heartRate(timesS, judged.windows),
    ...judged,
    beats: timesS.map((time) => ({ time })),
    cautions: [
      ...model.cautions,
      ...(fsHz < SLOWEST_FAITHFUL_HZ ? [slow] : []),
      ...(model.thresholds ? [ONE_LEAD] : []),
    ],
  };
}
