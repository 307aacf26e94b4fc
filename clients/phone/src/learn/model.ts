/** The global model: members that vote, as in fedecg/models/ensemble.py. */

import * as tf from "@tensorflow/tfjs-core";
import { clip, sum } from "../ecg/arrays.ts";
import type { Model } from "../ecg/classification.ts";
import { InputError } from "../ecg/errors.ts";
import { areSound, type Filters, MOST_NOTCHES } from "../ecg/filters.ts";
import { Network } from "./network.ts";
import { DAMAGED, unpack } from "./packed.ts";
import { asInput } from "./views.ts";

export type { Model };

// No member is taken to be quite certain.
const [LEAST_LOG, MOST_LOG_ODDS] = [Math.log(1e-12), -Math.log(1e-7)];

interface Facts {
  classes: string[];
  norm: "batch" | "group";
  votes: Record<string, number>;
  filters: Filters;
  cautions: string[];
  /** A model of findings has thresholds, and may have a slope and an offset for each class. */
  thresholds?: (number | null)[];
  calibration?: [number, number][] | null;
}

interface Voter {
  network: Network;
  weights: Float32Array;
  share: number;
}

function vote(voters: Voter[], windows: Float32Array[]): number[][] {
  return tf.tidy(() => {
    const views = new Set(voters.map(({ network }) => network.view));
    const logs = [...views].flatMap((view) => {
      const input = asInput(view, windows.map(view.make));
      return voters
        .filter(({ network }) => network.view === view)
        .map(({ network, weights, share }) =>
          tf.mul(tf.maximum(tf.logSoftmax(network.logits(weights, input)), LEAST_LOG), share),
        );
    });
    return tf.softmax(tf.addN(logs)).arraySync() as number[][];
  });
}

/** Return the probability of each finding. A phone runs one member of such a model. */
function weigh({ network, weights }: Voter, { calibration }: Facts, windows: Float32Array[]) {
  const { view } = network;
  const logits = tf.tidy(
    () => network.logits(weights, asInput(view, windows.map(view.make))).arraySync() as number[][],
  );
  return logits.map((row) =>
    row.map((logit, i) => {
      const [slope, offset] = calibration?.[i] ?? [1, 0];
      return 1 / (1 + Math.exp(-slope * clip(logit, LEAST_LOG, MOST_LOG_ODDS) - offset));
    }),
  );
}

function fitsItsClasses({ classes, thresholds, calibration }: Facts): boolean {
  return (
    [thresholds, calibration].every((each) => !each || each.length === classes.length) &&
    (thresholds ?? []).every((limit) => limit === null || (limit >= 0 && limit <= 1)) &&
    (calibration ?? []).every(([slope, offset]) => [slope, offset].every(Number.isFinite))
  );
}

/** Return the model that `pack_model` wrote. It holds no tensors, so nothing needs disposing of. */
export function loadModel(packed: Uint8Array): Model {
  return unpack(packed, (facts: Facts, tensor): Model => {
    const { classes, norm, votes, filters, cautions, thresholds } = facts;
    const voters = Object.entries(votes).map(([member, say]) => ({
      network: new Network(member, classes.length, norm),
      weights: new Float32Array(tensor(member)),
      share: say / sum(Object.values(votes)),
    }));
    const isWhole = ({ network, weights }: Voter) =>
      weights.length === network.size && weights.every(Number.isFinite);
    const canClean = areSound(filters) && filters.mains_hz.length <= MOST_NOTCHES;
    const canVote = thresholds ? voters.length === 1 : voters.length > 0;
    if (!(canVote && voters.every(isWhole) && canClean && fitsItsClasses(facts))) {
      throw new InputError(DAMAGED);
    }
    const predict = (windows: Float32Array[]) =>
      thresholds ? weigh(voters[0], facts, windows) : vote(voters, windows);
    return { classes, cautions, filters, thresholds, predict };
  });
}
