/** The loss `balanced` of fedecg/training/losses.py, for a batch of the owner's labels. */

import * as tf from "@tensorflow/tfjs-core";
import { clip, range, sum } from "../ecg/arrays.ts";
import { ABSENT, FINDINGS, PRESENT, rowOf } from "./tasks.ts";

const LABEL_SMOOTHING = 0.03;
const RARE = 0.1;
const ROWS = FINDINGS.map(rowOf);

/** `labels` are places among the task's classes, and `classShares` how often each is drawn. */
type Loss = (logits: tf.Tensor, labels: number[], classShares: number[]) => tf.Tensor;

/** Return the smoothed cross-entropy, with logits adjusted so that no class pays for being rare. */
export const crossEntropy: Loss = (logits, labels, classShares) => {
  const classes = classShares.length;
  const logPrior = classShares.map((share) => Math.log(Math.max(share, 0.2 / classes) + 1e-3));
  const targets = labels.map((own) =>
    range(0, classes).map(
      (label) => LABEL_SMOOTHING / classes + (label === own ? 1 - LABEL_SMOOTHING : 0),
    ),
  );
  return tf.div(tf.sum(tf.mul(tf.logSoftmax(tf.add(logits, logPrior)), targets)), -labels.length);
};

/** The engine's own overflows on large values. */
const softplus = (x: tf.Tensor) => tf.add(tf.relu(x), tf.softplus(tf.neg(tf.abs(x))));

/** Return the cross-entropy of each finding that is known. Having a rare one weighs more. */
export const binaryCrossEntropy: Loss = (logits, labels, classShares) => {
  const weights = FINDINGS.map((_, i) => {
    const [present, absent] = [PRESENT, ABSENT].map((state) =>
      sum(classShares.filter((_, label) => ROWS[label][i] === state)),
    );
    return Math.sqrt(RARE / clip(present && present / (present + absent), RARE / 100, RARE));
  });
  const shifted = tf.add(logits, weights.map(Math.log));
  const has = labels.map((own) =>
    ROWS[own].map((state, i) => (state === PRESENT ? weights[i] : 0)),
  );
  const lacks = labels.map((own) => ROWS[own].map((state) => Number(state === ABSENT)));
  return tf.mean(tf.add(tf.mul(softplus(tf.neg(shifted)), has), tf.mul(softplus(shifted), lacks)));
};
