/** A client's part in the distributed discrete Gaussian, as in fedecg/privacy/mechanism.py. */

import { insist } from "../secagg/errors.ts";
import { rhoOf } from "./accounting.ts";
import { discreteGaussian } from "./noise.ts";

const RADIUS = 2 ** 16; // the clipping norm, in steps of the integer grid
const MARGIN = 1 - 1e-6;
const SMALLEST_SIGMA = 16;
const LARGEST_MULTIPLIER = 500;

/** The keys of a recipe that decide the noise. */
export interface Budget {
  epsilon: number | null;
  delta: number;
  rounds: number;
  clip: number | null;
  honest_clients: number | null;
}

export interface Mechanism {
  clip: number;
  /** One client's noise, in steps of the grid. */
  sigma: number;
}

/** Returns the recipe's mechanism, if it has a budget. The phone works this out for itself. */
export function mechanismOf(budget: Budget): Mechanism | null {
  const { epsilon, delta, rounds, clip, honest_clients: honest } = budget;
  if (epsilon === null) return null;
  const multiplier = Math.sqrt(rounds / (2 * rhoOf(epsilon, delta)));
  insist(
    clip && honest && multiplier <= LARGEST_MULTIPLIER,
    "the run's privacy settings are unsound",
  );
  const sigma = Math.ceil(((multiplier / MARGIN) * RADIUS) / Math.sqrt(honest));
  return { clip, sigma: Math.max(sigma, SMALLEST_SIGMA) };
}

/**
 * Returns all members' changes as integers whose joint norm is at most the radius.
 * Changes that diverged count as zeros, since a refusal would tell of the data.
 */
export function bound(changes: Float32Array[], clip: number): Float64Array[] {
  let squares = 0;
  for (const change of changes) for (const value of change) squares += value * value;
  if (!Number.isFinite(squares)) return changes.map((change) => new Float64Array(change.length));
  const factor = (MARGIN * RADIUS) / Math.max(Math.sqrt(squares), clip);
  return changes.map((change) => Float64Array.from(change, (value) => Math.trunc(value * factor)));
}

/** Returns what the phone masks: its bounded changes, with its share of the noise. */
export function release(changes: Float32Array[], { clip, sigma }: Mechanism): Float64Array[] {
  return bound(changes, clip).map((steps) =>
    discreteGaussian(sigma, steps.length).map((noise, i) => noise + steps[i]),
  );
}
