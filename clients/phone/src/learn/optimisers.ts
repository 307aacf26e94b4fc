/** The optimisers of fedecg/training/optimisers.py, on a flat vector. */

import * as tf from "@tensorflow/tfjs-core";
import type { Parameter } from "./layers.ts";
import type { Recipe } from "./recipe.ts";

const [BETA_1, BETA_2, EPSILON] = [0.9, 0.999, 1e-8];
const [MOMENTUM, WARM_UP_STEPS] = [0.9, 4];
const [LINEAR, CUBIC, QUINTIC] = [3.4445, -4.775, 2.0315];

/** Moves the parameters, in place, by one step on a gradient. */
export type Optimiser = (gradient: Float32Array) => void;

/** Returns the direction of a step, given a gradient and the step's number from 1. */
type Direction = (gradient: Float32Array, step: number) => ArrayLike<number>;

function adam(size: number): Direction {
  const [first, second] = [new Float64Array(size), new Float64Array(size)];
  return (gradient, step) => {
    const [firstWeight, secondWeight] = [1 - BETA_1 ** step, 1 - BETA_2 ** step];
    return gradient.map((value, i) => {
      first[i] = BETA_1 * first[i] + (1 - BETA_1) * value;
      second[i] = BETA_2 * second[i] + (1 - BETA_2) * value * value;
      return first[i] / firstWeight / (Math.sqrt(second[i] / secondWeight) + EPSILON);
    });
  };
}

/** Return the matrix with its singular values pushed towards 1, by Newton-Schulz steps. */
function orthogonalise(given: tf.Tensor): tf.Tensor {
  if (given.shape[0] > given.size / given.shape[0]) {
    return tf.transpose(orthogonalise(tf.transpose(given)));
  }
  let matrix = tf.div(given, tf.add(tf.sqrt(tf.sum(tf.square(given))), 1e-7));
  for (let i = 0; i < 4; i++) {
    // The engine uses SIMD only for a product with nothing to transpose.
    const gram = tf.matMul(matrix, tf.transpose(matrix));
    const factor = tf.add(tf.mul(gram, CUBIC), tf.mul(tf.matMul(gram, gram), QUINTIC));
    matrix = tf.add(tf.mul(matrix, LINEAR), tf.matMul(factor, matrix));
  }
  return matrix;
}

function muon(size: number, rows: number): Direction {
  const velocity = new Float32Array(size);
  const gain = 0.2 * Math.sqrt(Math.max(rows, size / rows));
  return (gradient) => {
    const ahead = gradient.map((value, i) => {
      velocity[i] = MOMENTUM * velocity[i] + value;
      return value + MOMENTUM * velocity[i];
    });
    return tf.tidy(() =>
      tf.mul(orthogonalise(tf.tensor(ahead, [rows, size / rows])), gain).dataSync(),
    );
  };
}

function directionOf({ optimiser }: Recipe, { shape, start, end }: Parameter): Direction {
  if (optimiser === "sgd") return (gradient) => gradient;
  return optimiser === "muon" && shape.length > 1 ? muon(end - start, shape[0]) : adam(end - start);
}

/** `parameters` say where each tensor lies in `values`. Weight decay is decoupled, as in torch. */
export function makeOptimiser(
  values: Float32Array,
  parameters: Parameter[],
  recipe: Recipe,
  fullRate: number,
): Optimiser {
  const directions = parameters.map((parameter) => directionOf(recipe, parameter));
  let step = 0;
  return (gradient) => {
    step++;
    const rate = fullRate * (recipe.optimiser === "muon" ? Math.min(1, step / WARM_UP_STEPS) : 1);
    const kept = 1 - rate * recipe.weight_decay;
    for (const [index, { start, end }] of parameters.entries()) {
      const direction = directions[index](gradient.subarray(start, end), step);
      for (let i = start; i < end; i++) values[i] = kept * values[i] - rate * direction[i - start];
    }
  };
}
