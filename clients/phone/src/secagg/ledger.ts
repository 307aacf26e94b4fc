/** A client's lasting record of what it has answered, so that it answers nothing twice. */

import { hex } from "../bytes.ts";
import type { Context } from "./context.ts";
import { Guard, insist } from "./errors.ts";
import type { Policy } from "./graph.ts";
import { Step, stageOf } from "./wire.ts";

const SEVERAL = "several";
const UPLOADS = [Step.Probe, Step.Upload, Step.Reupload];

/** The latest exchange of one run and member, and whom each of that round's sums covered. */
export interface Entry {
  round: number;
  attempt: bigint;
  exchange: string;
  lineUp: string;
  step: Step;
  sums: string[];
  /** The line-up that an unpinned client has uploaded to in this round, or `SEVERAL`. */
  exposed?: string;
  exclusive?: boolean;
}

/** Replaces the entry at `key` in one step, and settles only when that would survive a crash. */
export type Ledger = <T>(key: string, change: (saved?: T) => T) => Promise<unknown>;

/** Records this client's fixed group, or refuses a change. Standing alone counts as one. */
export const keepGroup = (ledger: Ledger, run: string, group: string) =>
  ledger<string>(JSON.stringify([run]), (saved = group) => {
    insist(saved === group, Guard.REGROUPED);
    return group;
  });

function begin(context: Context, saved?: Entry): Entry {
  const { round, attempt } = context;
  const again = saved?.round === round;
  insist(!saved || round > saved.round || (again && attempt > saved.attempt), Guard.REPLAY);
  const [sums, lineUp] = [again ? saved.sums : ["", ""], hex(context.lineUp)];
  // Another cohort could find its quorum among clients that saw no first sum, and another
  // model would give a second sum of the same clients.
  insist(lineUp === saved?.lineUp || !sums.some(Boolean), Guard.LINE_UP);
  const { exposed = "", exclusive = false } = again ? saved : {};
  insist(["", lineUp].includes(exposed) || !(exclusive || context.limits.exclusive), Guard.EXPOSED);
  const exchange = hex(context.id);
  return { round, attempt, exchange, lineUp, step: Step.Keys, sums, exposed, exclusive };
}

/**
 * Records that `step` is answered from the state left by step `after`, or refuses it.
 * `summed` names the survivors, at a step that helps to unmask their sum. A client that is not
 * pinned cannot know that it was unmasked: puppets need no help from it.
 */
export function record(
  { ledger, policy }: { ledger: Ledger; policy: Policy },
  context: Context,
  after: Step,
  step: Step,
  summed: string,
) {
  return ledger<Entry>(JSON.stringify([context.run, context.member]), (saved) => {
    if (step === Step.Keys) return begin(context, saved);
    insist(saved?.exchange === hex(context.id) && saved.step === after, Guard.REPEAT);
    const [sums, stage] = [[...saved.sums], stageOf(step)];
    if (summed) {
      insist(["", summed].includes(sums[stage]), Guard.SECOND_SUM);
      sums[stage] = summed;
    }
    if (policy.pinned || !UPLOADS.includes(step)) return { ...saved, step, sums };
    const exposed = ["", saved.lineUp].includes(saved.exposed ?? "") ? saved.lineUp : SEVERAL;
    return { ...saved, step, sums, exposed, exclusive: context.limits.exclusive };
  });
}
