/** The settings that decide how an update is made: `Recipe` of fedecg/config/recipe.py, as its JSON. */

import { clip, round } from "../ecg/arrays.ts";
import { InputError } from "../ecg/errors.ts";
import type { Filters } from "../ecg/filters.ts";
import { TASKS, type Task } from "./tasks.ts";

export const OPTIMISERS = ["adamw", "sgd", "muon"] as const;
export const SCHEDULES = ["cosine", "linear", "constant"] as const;
export const MAX_BATCH = 64;

export interface Recipe {
  task: string;
  /** Terms that an earlier page kept lack the optional keys. */
  leads?: string[] | null;
  multilabel?: boolean | null;
  loss?: string;
  size: "compact" | "thesis";
  norm: "batch" | "group";
  rounds: number;
  seed: number;
  strategy: string;
  proximal_mu: number;
  local_steps: number;
  local_epochs?: number;
  frozen_share?: number;
  batch_size: number;
  optimiser: (typeof OPTIMISERS)[number];
  learning_rate: number;
  schedule: (typeof SCHEDULES)[number];
  weight_decay: number;
  /** A phone computes in float32, whatever this says. */
  precision: string;
  /** A phone keeps no residual, and refuses a run with 16. */
  lane_bits?: number;
  balance: "pursuit" | "duplicate" | "none";
  class_size: number;
  disguise: boolean;
  synthetic_share: number | null;
  filters: Filters;
  epsilon: number | null;
  delta: number;
  privacy_unit: "client" | "patient";
  /** A phone trains, and refuses a run that asks for gradients. */
  patient_update?: string | null;
  clip: number | null;
  honest_clients: number | null;
}

export function taskOf({ task }: Recipe): Task {
  const found = TASKS.get(task);
  if (!found) throw new InputError("The run has a task that this page does not know.");
  return found;
}

/** Return the learning rate of a round; the first is round 1. */
export function roundRate({ schedule, learning_rate, rounds }: Recipe, number: number): number {
  if (schedule === "constant") return learning_rate;
  if (schedule === "linear") {
    return learning_rate * Math.min(number / 2, (rounds - number + 1) / rounds / 0.7, 1);
  }
  const fall = (1 + Math.cos((Math.PI * (number - 1)) / rounds)) / 2;
  return learning_rate * (0.05 + 0.95 * fall);
}

/** Tell whether BatchNorm keeps the global statistics, as it will when the model is used. */
export function statisticsAreFrozen({ epsilon, rounds, frozen_share = 0 }: Recipe, number: number) {
  return Boolean(epsilon) || rounds - number < Math.floor(frozen_share * rounds);
}

/** Return a batch large enough for the steps to make `local_epochs` passes, if a phone holds it. */
export function batchSize({ batch_size, local_epochs = 0, local_steps }: Recipe, windows: number) {
  const grown = round((windows * local_epochs) / local_steps);
  return clip(grown, batch_size, Math.max(batch_size, MAX_BATCH));
}
