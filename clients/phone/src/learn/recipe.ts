/** The settings that decide how an update is made: `Recipe` of fedecg/config.py, as its JSON. */

import type { Filters } from "../ecg/filters.ts";

export interface Recipe {
  task: string;
  /** A task's own leads, and a loss other than the usual, which a phone does not have. */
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
  optimiser: "adamw" | "sgd";
  learning_rate: number;
  schedule: "cosine" | "constant";
  weight_decay: number;
  /** A phone computes in float32, whatever this says. */
  precision: string;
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

/** The MobileNets only classify: the engine has no gradient for their depthwise convolutions. */
export const TRAINABLE: readonly string[] = ["ann-v1", "ann-v2", "rhythm-net"];

/** Return the learning rate of a round; the first is round 1. */
export function roundRate(recipe: Recipe, round: number): number {
  if (recipe.schedule === "constant") return recipe.learning_rate;
  const fall = (1 + Math.cos((Math.PI * (round - 1)) / recipe.rounds)) / 2;
  return recipe.learning_rate * (0.05 + 0.95 * fall);
}
