/** A member, run on weights in Python's flat order: parameters, running means, running variances. */

import * as tf from "@tensorflow/tfjs-core";
import "@tensorflow/tfjs-core/dist/register_all_gradients.js";
import { where } from "../ecg/arrays.ts";
import { InputError } from "../ecg/errors.ts";
import { Builder, type Layer, type Parameter, type Pass } from "./layers.ts";
import { MEMBERS } from "./members.ts";
import type { View } from "./views.ts";

export class Network {
  readonly view: View;
  /** How many of the weights are parameters, and how many there are in all. */
  readonly parameterCount: number;
  readonly size: number;
  private readonly forward: Layer;
  readonly parameters: Parameter[];

  constructor(member: string, classes: number, norm: "batch" | "group") {
    const found = MEMBERS.get(member);
    if (!found)
      throw new InputError("The model has a member that this page does not know. Update the page.");
    const builder = new Builder(norm);
    this.view = found.view;
    this.forward = found.build(builder, classes);
    this.parameters = builder.parameters;
    this.parameterCount = this.parameters[this.parameters.length - 1].end;
    this.size = this.parameterCount + 2 * builder.channels;
  }

  /** Return views of the running means and variances in `weights`. */
  statistics(weights: Float32Array): Pick<Pass, "means" | "variances"> {
    const middle = (this.parameterCount + this.size) / 2;
    return {
      means: weights.subarray(this.parameterCount, middle),
      variances: weights.subarray(middle),
    };
  }

  /** Return views of all that belongs to normalisation layers in `weights`. */
  normalising(weights: Float32Array): Float32Array[] {
    const own = this.parameters.filter(({ normalising }) => normalising);
    return [
      ...own.map(({ start, end }) => weights.subarray(start, end)),
      weights.subarray(this.parameterCount),
    ];
  }

  private tensors(weights: Float32Array): tf.Tensor[] {
    return this.parameters.map(({ shape, start, end }) =>
      tf.tensor(weights.slice(start, end), shape),
    );
  }

  logits(weights: Float32Array, input: tf.Tensor): tf.Tensor {
    return tf.tidy(() =>
      this.forward(input, { parameters: this.tensors(weights), ...this.statistics(weights) }),
    );
  }

  /** Return the loss on one batch and its gradient, and move the statistics in `weights` on. */
  differentiate(
    weights: Float32Array,
    input: tf.Tensor,
    lossOf: (logits: tf.Tensor) => tf.Tensor,
    training: Pass["training"],
  ): { loss: number; gradient: Float32Array } {
    return tf.tidy(() => {
      const parameters = this.tensors(weights);
      const live = where(parameters.length, (i) => !this.parameters[i].idle);
      const { value, grads } = tf.valueAndGrads(() =>
        lossOf(this.forward(input, { parameters, ...this.statistics(weights), training })),
      )(live.map((i) => parameters[i]));
      const gradient = new Float32Array(this.parameterCount);
      for (const [i, part] of grads.entries()) {
        gradient.set(part.dataSync(), this.parameters[live[i]].start);
      }
      return { loss: value.dataSync()[0], gradient };
    });
  }
}
