/** Layers that find their weights in the flat vector of fedecg/models/layout.py. */

import * as tf from "@tensorflow/tfjs-core";
import { asFilter, convolve, halfPadding, type Pair } from "./convolution.ts";
import type { Random } from "./random.ts";

const EPSILON = 1e-5;
const GROUPS = 4;

/** One run through a network. Training writes into `means` and `variances`, unless it is frozen. */
export interface Pass {
  parameters: tf.Tensor[];
  means: Float32Array;
  variances: Float32Array;
  training?: { random: Random; momentum: number; frozen: boolean };
}

export type Layer = (input: tf.Tensor, pass: Pass) => tf.Tensor;

export interface Parameter {
  shape: number[];
  start: number;
  end: number;
  normalising: boolean;
  /** No output depends on it. */
  idle?: boolean;
}

export function sequence(...layers: Layer[]): Layer {
  return (input, pass) => layers.reduce((maps, layer) => layer(maps, pass), input);
}

export const relu: Layer = (input) => tf.relu(input);
export const relu6: Layer = (input) => tf.relu6(input);

export function maxPool(size: Pair): Layer {
  return (input) => tf.maxPool(input as tf.Tensor4D, size, size, "valid");
}

export function dropout(share: number): Layer {
  return (input, { training }) => {
    if (!training) return input;
    const kept = new Float32Array(input.size).map(
      () => Number(training.random.next() >= share) / (1 - share),
    );
    return tf.mul(input, tf.tensor(kept, input.shape));
  };
}

/** Summarise (batch, ..., channel) by each channel's mean and maximum. */
export const overTime: Layer = (input) => {
  const series = tf.reshape(input, [input.shape[0], -1, input.shape[input.rank - 1]]);
  return tf.concat([tf.mean(series, 1), tf.max(series, 1)], 1);
};

function affine(input: tf.Tensor, weight: tf.Tensor, bias: tf.Tensor): tf.Tensor {
  return tf.add(tf.matMul(input, weight, false, true), bias);
}

function groupNorm(input: tf.Tensor, gain: tf.Tensor, bias: tf.Tensor): tf.Tensor {
  const grouped = tf.reshape(input, [input.shape[0], -1, GROUPS, gain.size / GROUPS]);
  const { mean, variance } = tf.moments(grouped, [1, 3], true);
  const unit = tf.mul(tf.sub(grouped, mean), tf.rsqrt(tf.add(variance, EPSILON)));
  return tf.add(tf.mul(tf.reshape(unit, input.shape), gain), bias);
}

function batchNorm(
  input: tf.Tensor,
  gain: tf.Tensor,
  bias: tf.Tensor,
  pass: Pass,
  first: number,
): tf.Tensor {
  const [means, variances] = [pass.means, pass.variances].map((all) =>
    all.subarray(first, first + gain.size),
  );
  const rows = tf.reshape(input, [-1, gain.size]);
  const learning = pass.training?.frozen ? undefined : pass.training;
  const mean = learning ? tf.mean(rows, 0) : tf.tensor(means.slice());
  const centred = tf.sub(rows, mean);
  const variance = learning ? tf.mean(tf.square(centred), 0) : tf.tensor(variances.slice());
  if (learning) {
    const [newMeans, newVariances] = [mean.dataSync(), variance.dataSync()];
    const unbiasing = rows.shape[0] / (rows.shape[0] - 1);
    for (let i = 0; i < gain.size; i++) {
      means[i] += learning.momentum * (newMeans[i] - means[i]);
      variances[i] += learning.momentum * (unbiasing * newVariances[i] - variances[i]);
    }
  }
  const scale = tf.mul(gain, tf.rsqrt(tf.add(variance, EPSILON)));
  return tf.reshape(tf.add(tf.mul(centred, scale), bias), input.shape);
}

/** Makes the layers that have weights. Call it in the order in which torch registers them. */
export class Builder {
  readonly parameters: Parameter[] = [];
  /** How many running means there are, and as many variances. */
  channels = 0;

  constructor(private readonly kindOfNorm: "batch" | "group") {}

  private claim(shape: number[], normalising = false): (pass: Pass) => tf.Tensor {
    const start = this.parameters.at(-1)?.end ?? 0;
    const end = start + tf.util.sizeFromShape(shape);
    const index = this.parameters.push({ shape, start, end, normalising }) - 1;
    return (pass) => pass.parameters[index];
  }

  linear(inputs: number, outputs: number): Layer {
    const [weight, bias] = [this.claim([outputs, inputs]), this.claim([outputs])];
    return (input, pass) => affine(input, weight(pass), bias(pass));
  }

  /** Keep the place of a linear layer that only other clients run. */
  idleLinear(inputs: number, outputs: number): void {
    this.linear(inputs, outputs);
    for (const parameter of this.parameters.slice(-2)) parameter.idle = true;
  }

  private norm(channels: number): Layer {
    const [gain, bias] = [this.claim([channels], true), this.claim([channels], true)];
    if (this.kindOfNorm === "group")
      return (input, pass) => groupNorm(input, gain(pass), bias(pass));
    const first = this.channels;
    this.channels += channels;
    return (input, pass) => batchNorm(input, gain(pass), bias(pass), pass, first);
  }

  /** Return a convolution and its normalisation. */
  convolution(inputs: number, outputs: number, kernel: Pair, stride: Pair = [1, 1]): Layer {
    const weight = this.claim([outputs, inputs, ...kernel]);
    return sequence((input, pass) => convolve(input, weight(pass), stride), this.norm(outputs));
  }

  /** Return a 3 × 3 convolution of each channel by itself, and its normalisation. */
  depthwise(channels: number, stride: number): Layer {
    const weight = this.claim([1, channels, 3, 3]);
    return sequence(
      (input, pass) =>
        tf.depthwiseConv2d(
          input as tf.Tensor4D,
          asFilter(weight(pass)),
          stride,
          halfPadding([3, 3]),
        ),
      this.norm(channels),
    );
  }

  /** Return one direction of an LSTM over (batch, time, channel). */
  lstm(inputs: number, hidden: number, backwards: boolean): Layer {
    const gates = 4 * hidden;
    const claims = [[gates, inputs], [gates, hidden], [gates], [gates]].map((shape) =>
      this.claim(shape),
    );
    return (input, pass) => {
      const [fromInput, fromState, inputBias, stateBias] = claims.map((claim) => claim(pass));
      const steps = tf.unstack(input, 1);
      let state = tf.zeros([input.shape[0], hidden]);
      let cell = state;
      const states = (backwards ? steps.reverse() : steps).map((step) => {
        const total = tf.add(
          affine(step, fromInput, inputBias),
          affine(state, fromState, stateBias),
        );
        const [admit, forget, candidate, show] = tf.split(total, 4, 1);
        cell = tf.add(
          tf.mul(tf.sigmoid(forget), cell),
          tf.mul(tf.sigmoid(admit), tf.tanh(candidate)),
        );
        state = tf.mul(tf.sigmoid(show), tf.tanh(cell));
        return state;
      });
      return tf.stack(backwards ? states.reverse() : states, 1);
    };
  }
}
