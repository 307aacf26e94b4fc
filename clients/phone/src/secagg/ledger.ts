/** A client's lasting record of what it has answered, so that it answers nothing twice. */

import { hex } from "../bytes.ts";
import type { Context } from "./context.ts";
import { Guard, insist } from "./errors.ts";
import { type Policy, withstoodBy } from "./graph.ts";
import { Step, stageOf } from "./wire.ts";

const SEVERAL = "several";
const UNPINNED = -1; // among puppets, an upload is read with no colluder at all
const UPLOADS = [Step.Probe, Step.Upload, Step.Reupload];

/** The latest exchange of one run and member, and whom each of that round's sums covered. */
export interface Entry {
  round: number;
  attempt: bigint;
  exchange: string;
  lineUp: string;
  step: Step;
  sums: string[];
  /** The line-up that the client has uploaded to in this round, or `SEVERAL`. */
  exposed?: string;
  /** The most colluders that all of those uploads were safe from. */
  withstood?: number;
  exclusive?: boolean;
  /** The most colluders that an exclusive one of those line-ups allowed for. */
  promised?: number;
}

/** Replaces the entry at `key` in one step, and settles only when that would survive a crash. */
export type Ledger = <T>(key: string, change: (saved?: T) => T) => Promise<unknown>;

/** Records this client's fixed group, or refuses a change. Standing alone counts as one. */
export const keepGroup = (ledger: Ledger, run: string, group: string) =>
  ledger<string>(JSON.stringify([run]), (saved = group) => {
    insist(saved === group, Guard.REGROUPED);
    return group;
  });

function begin(context: Context, withstands: number, saved?: Entry): Entry {
  const { round, attempt, limits } = context;
  const again = saved?.round === round;
  insist(!saved || round > saved.round || (again && attempt > saved.attempt), Guard.REPLAY);
  const [sums, lineUp] = [again ? saved.sums : ["", ""], hex(context.lineUp)];
  // Another cohort could find its quorum among clients that saw no first sum, and another
  // model would give a second sum of the same clients.
  insist(lineUp === saved?.lineUp || !sums.some(Boolean), Guard.LINE_UP);
  const kept: Partial<Entry> = again ? saved : {};
  const { exposed = "", withstood = UNPINNED, exclusive = false, promised = 0 } = kept;
  const unread = !limits.exclusive || withstood >= limits.colluders;
  const unreadable = !exclusive || withstands >= promised;
  insist(["", lineUp].includes(exposed) || (unread && unreadable), Guard.EXPOSED);
  return { ...kept, round, attempt, exchange: hex(context.id), lineUp, step: Step.Keys, sums };
}

/**
 * Records that `step` is answered from the state left by step `after`, or refuses it.
 * `summed` names the survivors, at a step that helps to unmask their sum. A client cannot know
 * that its upload was not read: enough colluders need no help from it, nor do the puppets around
 * one that is not pinned.
 */
export function record(
  { ledger, policy }: { ledger: Ledger; policy: Policy },
  context: Context,
  after: Step,
  step: Step,
  summed: string,
) {
  const { limits } = context;
  const withstands = policy.pinned ? withstoodBy(limits, context.graph) : UNPINNED;
  return ledger<Entry>(JSON.stringify([context.run, context.member]), (saved) => {
    if (step === Step.Keys) return begin(context, withstands, saved);
    insist(saved?.exchange === hex(context.id) && saved.step === after, Guard.REPEAT);
    const [sums, stage] = [[...saved.sums], stageOf(step)];
    if (summed) {
      insist(["", summed].includes(sums[stage]), Guard.SECOND_SUM);
      sums[stage] = summed;
    }
    if (!UPLOADS.includes(step)) return { ...saved, step, sums };
    const exposed = ["", saved.lineUp].includes(saved.exposed ?? "") ? saved.lineUp : SEVERAL;
    const withstood = Math.min(
      withstands,
      saved.exposed ? (saved.withstood ?? UNPINNED) : Infinity,
    );
    const exclusive = saved.exclusive || limits.exclusive;
    const promised = Math.max(saved.promised ?? 0, limits.exclusive ? limits.colluders : 0);
    return { ...saved, step, sums, exposed, withstood, exclusive, promised };
  });
}
