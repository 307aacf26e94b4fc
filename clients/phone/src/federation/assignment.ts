/** All that a coordinator may tell a phone to train from, as `federation/assignment.py` has it. */

import { type Bytes, hex, join, sha256, utf8 } from "../bytes.ts";
import type { Recipe } from "../learn/recipe.ts";
import { type Context, groupOf } from "../secagg/context.ts";
import { insist } from "../secagg/errors.ts";
import type { Policy } from "../secagg/graph.ts";
import { alike, membersOf, type Terms } from "./terms.ts";

/** Clients that train the same members, each from the memory with the same label. */
interface Row {
  names: string[];
  since: Record<string, string>;
}

export interface Assignment {
  recipe: Recipe;
  classes: string[];
  round: number;
  masked: boolean;
  scoring: boolean;
  terms: string;
  /** The hash of each member's model, and of the synthetic windows that phones were sent. */
  models: Record<string, string>;
  synthetic: string;
  table: Row[];
}

/** Every check on an assignment, in the words of `fedecg.federation.checks.Check`. */
export const Check = {
  TERMS: "the assignment departs from the settings that this client accepted",
  ROUND: "the run has no such round",
  ROW: "the table does not give this client the members that it trains",
  MODELS: "the models received are not those that the assignment names",
  SYNTHETIC: "the synthetic windows that phones train on are not the ones that this client has",
  HISTORY: "this client would start from another memory than those that it must hide among",
  MEMORY: "this client does not have the memory that the table names",
  SCALE: "the scale is not the one that differential privacy needs",
} as const;

const hashOf = async (bytes?: Bytes) => (bytes ? hex(await sha256(bytes)) : "");

/** Returns the hash that a member's masks are bound to. `sent` is the assignment as it came. */
export const digestOf = async (sent: Bytes, member: string): Promise<Bytes> =>
  sha256(join(await Promise.all([sent, utf8(member)].map(sha256))));

/** Returns the label of the memory that training leaves, which names all that led to it. */
export const labelAfter = async (digest: Bytes, since: string): Promise<string> =>
  (await hashOf(join([digest, utf8(since)]))).slice(0, 32);

function rowOf({ table }: Assignment, name: string): Row["since"] | undefined {
  const rows = table.filter(({ names }) => names.includes(name));
  return rows.length === 1 ? rows[0].since : undefined;
}

/** Returns the label of each member to train, if the assignment keeps to the accepted terms. */
export async function vet(
  assignment: Assignment,
  name: string,
  terms: Terms,
  received: { models: Map<string, Bytes>; synthetic?: Bytes },
): Promise<Map<string, string>> {
  const { recipe, classes, round } = assignment;
  insist(assignment.masked === true, "it sends masked updates only");
  insist(!assignment.scoring, "it holds no data out");
  insist(
    assignment.terms &&
      alike([recipe, classes, JSON.parse(assignment.terms)], [terms.recipe, terms.classes, terms]),
    Check.TERMS,
  );
  insist(Number.isInteger(round) && round >= 1 && round <= terms.recipe.rounds, Check.ROUND);
  const since = rowOf(assignment, name);
  const members = membersOf(terms).filter((member) => member in assignment.models);
  insist(since && alike(Object.keys(since).sort(), [...members].sort()), Check.ROW);
  for (const member of members) {
    const model = received.models.get(member);
    insist(model && (await hashOf(model)) === assignment.models[member], Check.MODELS);
  }
  insist((await hashOf(received.synthetic)) === assignment.synthetic, Check.SYNTHETIC);
  return new Map(members.map((member) => [member, since[member]]));
}

/** Tells whether every sum that could hold the phone also holds enough that start as it does. */
export function startsAlike(assignment: Assignment, name: string, told: Context, policy: Policy) {
  const own = rowOf(assignment, name)?.[told.member];
  const rows = assignment.table.filter(({ since }) => since[told.member] === own);
  const equals = new Set(rows.flatMap(({ names }) => names));
  const group = groupOf(told, name);
  const hides = group.length >= policy.minHonest + policy.colluders(told.ring.length);
  return (hides ? group : told.ring).every((peer) => equals.has(peer));
}
