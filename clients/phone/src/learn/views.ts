/** The forms in which members see cleaned windows, as in fedecg/models/views.py. */

import * as tf from "@tensorflow/tfjs-core";
import { clip, type Series, sum } from "../ecg/arrays.ts";
import { FEATURES, rhythmFeatures } from "../ecg/features.ts";
import { normalise, WINDOW_SAMPLES } from "../ecg/filters.ts";
import { SCALOGRAM_SHAPE, scalogram } from "../ecg/scalogram.ts";

const TALLEST = 4; // in typical QRS complexes

export interface View {
  make(window: Series): Float32Array;
  shape: number[];
}

/** Return a lead with a typical QRS of 1 that points up, as in fedecg/models/lead_views.py. */
function upright(window: Series): Float32Array {
  const lead = normalise(window).map((value) => clip(value, -TALLEST, TALLEST));
  const sign = sum(lead.map((value) => value * value * value)) < 0 ? -1 : 1;
  return Float32Array.from(lead, (value) => sign * value);
}

export const UPRIGHT: View = { make: upright, shape: [1, WINDOW_SAMPLES, 1] };
export const SCALOGRAM: View = { make: scalogram, shape: SCALOGRAM_SHAPE };
export const RHYTHM: View = { make: rhythmFeatures, shape: [FEATURES] };

export function joined(parts: Float32Array[]): Float32Array {
  const whole = new Float32Array(parts.reduce((total, part) => total + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** Return rows that `view` made as one batch. */
export function asInput(view: View, rows: Float32Array[]): tf.Tensor {
  return tf.tensor(joined(rows), [rows.length, ...view.shape]);
}
