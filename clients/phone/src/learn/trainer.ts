/** A phone's round, as in fedecg/training/local.py: from the global weights to its updates. */

import * as tf from "@tensorflow/tfjs-core";
import { range } from "../ecg/arrays.ts";
import { InputError } from "../ecg/errors.ts";
import { binaryCrossEntropy, crossEntropy } from "./losses.ts";
import { Network } from "./network.ts";
import { makeOptimiser } from "./optimisers.ts";
import { DAMAGED, unpackSynthetic } from "./packed.ts";
import { Random } from "./random.ts";
import { batchSize, type Recipe, roundRate, statisticsAreFrozen, taskOf } from "./recipe.ts";
import { balanceClasses, Sampler } from "./sampler.ts";
import { type Start, strategyOf } from "./strategies.ts";
import { asInput, joined } from "./views.ts";

export type { Start };

/** The vector to be summed, and what the phone keeps for its next round. */
export interface Outcome {
  update: Float32Array;
  memory: Float32Array | null;
}

export interface TrainerOptions {
  name: string;
  windows: Float32Array[];
  /** The place of each window's one label among the task's classes. */
  labels: number[];
  classes: number;
  recipe: Recipe;
  /** What `pack_synthetic` wrote. A recipe with a `synthetic_share` needs it. */
  synthetic?: Uint8Array;
  randomFrom?: (seed: string) => Random;
}

/** One member in one round. */
class Learner {
  readonly network: Network;
  private readonly weights: Float32Array;
  private readonly rule;
  private readonly optimiser;
  private loss = 0;

  constructor(
    member: string,
    private readonly start: Start,
    classes: number,
    private readonly recipe: Recipe,
    private readonly round: number,
  ) {
    const { members } = taskOf(recipe);
    if (!members.includes(member))
      throw new InputError(`A phone trains only ${members.join(", ")}.`);
    this.network = new Network(member, classes, recipe.norm);
    const { size, parameterCount } = this.network;
    const shared = recipe.strategy === "scaffold" ? parameterCount : 0;
    if (start.weights.length !== size || start.shared.length !== shared)
      throw new InputError(DAMAGED);
    this.weights = start.weights.slice();
    this.rule = strategyOf(recipe)(this.weights, start, recipe, this.network);
    this.optimiser = makeOptimiser(
      this.weights.subarray(0, parameterCount),
      this.network.parameters,
      recipe,
      roundRate(recipe, round),
    );
  }

  step(
    index: number,
    input: tf.Tensor,
    lossOf: (logits: tf.Tensor) => tf.Tensor,
    random: Random,
  ): void {
    // Statistics start afresh, or a few steps would leave them mostly those of old weights.
    const training = {
      random,
      momentum: Math.max(1 / (index + 1), 0.05),
      frozen: statisticsAreFrozen(this.recipe, this.round),
    };
    const { loss, gradient } = this.network.differentiate(this.weights, input, lossOf, training);
    this.optimiser(this.rule.correct?.(gradient) ?? gradient);
    this.loss += loss / this.recipe.local_steps;
  }

  /** Under differential privacy only the parameters' change leaves: no statistic, and no loss. */
  finish(): Outcome {
    const change = this.weights
      .subarray(0, this.network.parameterCount)
      .map((value, i) => value - this.start.weights[i]);
    if (this.recipe.epsilon) return { update: change, memory: null };
    const { extra = new Float32Array(), memory = null } = this.rule.finish?.() ?? {};
    const { means, variances } = this.network.statistics(this.weights);
    const moments = variances.map((variance, i) => variance + means[i] ** 2);
    return { update: joined([change, extra, means, moments, Float32Array.of(this.loss)]), memory };
  }
}

/** One phone's windows, made ready to train on. */
export class Trainer {
  readonly windowCount: number;
  private readonly classes: number;
  private readonly recipe: Recipe;
  readonly sampler: Sampler;
  private readonly randomOf: (round: number) => Random;

  constructor({
    name,
    windows,
    labels,
    classes,
    recipe,
    synthetic,
    randomFrom = Random.from,
  }: TrainerOptions) {
    if (recipe.size !== "compact")
      throw new InputError("The run trains full-size networks, which a phone cannot hold.");
    if (!windows.length)
      throw new InputError("There is nothing to train on. Label a recording of 10 s or more.");
    if (
      labels.length !== windows.length ||
      !labels.every((label) => range(0, classes).includes(label))
    ) {
      throw new InputError("A recording has a label that the run does not know. Label it again.");
    }
    const seed = `${recipe.seed}/${name}`;
    this.windowCount = windows.length;
    this.classes = classes;
    this.recipe = recipe;
    this.randomOf = (round) => randomFrom(`${seed}/${round}`);
    const helpers = recipe.synthetic_share
      ? unpackSynthetic(synthetic ?? new Uint8Array(), classes)
      : { windows: [], labels: [] };
    const own = taskOf(recipe).multilabel
      ? { windows, labels }
      : balanceClasses({ windows, labels }, classes, recipe, this.randomOf(0));
    this.sampler = new Sampler(own, helpers, classes, recipe, seed);
  }

  /**
   * Return each member's outcome. It depends on the arguments, the windows and the seed alone.
   * `onStep` is awaited after every step, when no tensor is held: it may wait, or throw to stop.
   */
  async train(
    round: number,
    starts: Record<string, Start>,
    onStep?: (done: number, total: number) => void | Promise<void>,
  ): Promise<Record<string, Outcome>> {
    const { classes, recipe, sampler } = this;
    const members = Object.keys(starts);
    const learners = members.map(
      (member) => new Learner(member, starts[member], classes, recipe, round),
    );
    const views = new Set(learners.map(({ network }) => network.view));
    const [random, size] = [this.randomOf(round), batchSize(recipe, this.windowCount)];
    const loss = taskOf(recipe).multilabel ? binaryCrossEntropy : crossEntropy;
    for (let step = 0; step < recipe.local_steps; step++) {
      const { batch, labels } = sampler.draw(size, views, random);
      const lossOf = (logits: tf.Tensor) => loss(logits, labels, sampler.classShares);
      for (const learner of learners) {
        const { view } = learner.network;
        tf.tidy(() => learner.step(step, asInput(view, batch.get(view) ?? []), lossOf, random));
      }
      await onStep?.(step + 1, recipe.local_steps);
    }
    return Object.fromEntries(members.map((member, i) => [member, learners[i].finish()]));
  }
}
