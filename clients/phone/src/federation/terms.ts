/** What a coordinator asks, and the terms that a phone refuses: a site's default limits. */

import { areSound, MOST_NOTCHES } from "../ecg/filters.ts";
import { MAX_BATCH, OPTIMISERS, type Recipe, SCHEDULES, taskOf } from "../learn/recipe.ts";
import { TASKS } from "../learn/tasks.ts";
import { mechanismOf } from "../privacy/mechanism.ts";
import { insist } from "../secagg/errors.ts";
import { MIN_COHORT, Policy } from "../secagg/graph.ts";
import { VERSION } from "../secagg/wire.ts";
import type { Membership } from "./membership.ts";

/** The minor release of fedecg that the page was built from. The build fills it in. */
declare const RELEASE: string;

export const MIN_EXAMPLES = 64;
const MAX_EXAMPLES = 100_000;
const UNSEARCHABLE_BITS = 128;

export interface Terms {
  run: string;
  recipe: Recipe;
  models: string[];
  classes: string[];
  masked: boolean;
  held_out: number;
  /** Terms that an earlier page kept lack it. */
  group_size?: number;
}

/** What the phone has to train on: distinct windows, and the share of a batch that they get. */
export interface Stock {
  recordings: number;
  windows: number;
  ownShare: number;
}

export interface Briefing {
  release: string;
  terms: Terms;
  roster: Record<string, string>;
}

export const alike = (one: unknown, other: unknown): boolean =>
  JSON.stringify(one) === JSON.stringify(other);

/** Returns those of a run's members that a phone trains, in the run's order. */
export const membersOf = (terms: Terms): string[] =>
  [...new Set(terms.models)].filter((member) => taskOf(terms.recipe).members.includes(member));

/** With `trusted`, all other peers may collude, and the coordinator may pick any cohort. */
export function policyOf(terms: Terms, { roster, pinned, trusted }: Membership): Policy {
  const { run, recipe, group_size: groupSize = 1 } = terms;
  const minHonest = (recipe.epsilon && recipe.honest_clients) || MIN_COHORT;
  // A private peer's noise is new in each upload, so reading one tells nothing of the next.
  const usual = { run, minHonest, groupSize, pinned, exclusive: pinned && !recipe.epsilon };
  if (!trusted) return new Policy(usual);
  const colluding = roster.size - 1 - trusted;
  return new Policy({
    ...usual,
    corrupt: 0,
    securityBits: UNSEARCHABLE_BITS,
    colluding: Math.max(colluding, 0),
    minCohort: colluding < 0 ? trusted + 1 : MIN_COHORT,
  });
}

export const TOO_FEW = "it has too few labelled recordings for an update to hide them";

/** Returns what the owner must add before the phone will train, or nothing. */
export function shortfall({ recordings, windows, ownShare }: Stock, recipe: Recipe): string {
  const missing = MIN_EXAMPLES - windows;
  if (missing > 0) {
    const more = Math.ceil(missing / (windows / recordings || 3));
    const like = recordings ? "as long as yours" : "of 30 s";
    return `it needs ${MIN_EXAMPLES} different windows of 10 s to hide each, and has ${windows}. Add and label ${more} more recording${more === 1 ? "" : "s"} ${like}`;
  }
  return recipe.local_steps * recipe.batch_size * ownShare < MIN_EXAMPLES / 2
    ? "synthetic windows would crowd yours out of a round, and leave too few to hide each. Add recordings with other labels"
    : "";
}

/** Tells whether `terms` are those accepted. An earlier page kept fewer keys than there now are. */
function continues(terms: Terms, accepted: Terms): boolean {
  const holds = (now: object, before: object) =>
    Object.entries(before).every(([key, value]) => alike(Reflect.get(now, key), value));
  if ("group_size" in accepted) return alike(terms, accepted);
  const { recipe, ...rest } = accepted;
  return holds(terms, rest) && holds(terms.recipe, recipe);
}

/** Refuses a coordinator of another release or protocol, and says which side is behind. */
function checkRelease(release: string): void {
  const theirs = release.match(/^fedecg (\d+\.\d+),/)?.[1] ?? "0.0";
  const protocol = Number(release.match(/protocol (\d+)/)?.[1] ?? 1);
  const lead = protocol - VERSION || theirs.localeCompare(RELEASE, "en", { numeric: true });
  insist(
    !lead,
    `the page is of fedecg ${RELEASE} with protocol ${VERSION}, and the coordinator of ${theirs} ` +
      `with protocol ${protocol}: the ${lead > 0 ? "page" : "coordinator"} must upgrade`,
  );
}

const within = (value: unknown, lowest: number, highest: number) =>
  typeof value === "number" && value >= lowest && value <= highest;

const wholeWithin = (value: unknown, lowest: number, highest: number) =>
  Number.isInteger(value) && within(value, lowest, highest);

/** The ranges of `fedecg.config.Recipe`, for every key that a guard or the noise depends on. */
function isSound(recipe: Recipe): boolean {
  const isPrivate =
    within(recipe.epsilon, 0.05, 1000) &&
    within(recipe.delta, 1e-12, 0.01) &&
    within(recipe.clip, 1e-9, 1e6) &&
    wholeWithin(recipe.honest_clients, MIN_COHORT, 1e6) &&
    !["scaffold", "fedbn"].includes(recipe.strategy);
  return (
    wholeWithin(recipe.rounds, 1, 100_000) &&
    wholeWithin(recipe.local_steps, 1, 1e6) &&
    wholeWithin(recipe.batch_size, 2, 4096) &&
    wholeWithin(recipe.class_size, 0, 100_000) &&
    within(recipe.synthetic_share ?? 0, 0, TASKS.get(recipe.task)?.multilabel ? 0 : 0.9) &&
    within(recipe.local_epochs ?? 0, 0, 1000) &&
    within(recipe.frozen_share ?? 0, 0, 1) &&
    areSound(recipe.filters) &&
    (recipe.epsilon === null || isPrivate)
  );
}

/** Refuses a briefing that would expose or exhaust the phone, or is not of the run it joined. */
export function checkBriefing({ release, terms }: Briefing, run: string, accepted?: Terms): void {
  checkRelease(String(release));
  insist(terms.run === run, "the run is not the one that the phone was invited to");
  insist(
    !accepted || continues(terms, accepted),
    "the run's settings have changed since the phone joined it",
  );
  const { recipe } = terms;
  insist(
    isSound(recipe) && wholeWithin(terms.group_size, 1, 1e6),
    "the run's settings are unsound",
  );
  const task = TASKS.get(recipe.task);
  // Fewer classes would let a coordinator pick which of the owner's windows an update is made of.
  insist(
    task &&
      alike(terms.classes, task.classes) &&
      (recipe.multilabel ?? task.multilabel) === task.multilabel &&
      (task.multilabel || !recipe.leads),
    "the run's task is not rhythm or findings with all of its classes, which a phone labels",
  );
  insist(
    membersOf(terms).length,
    `the run has none of ${task.members.join(", ")}, which phones train`,
  );
  insist(
    (recipe.loss ?? "balanced") === "balanced" && OPTIMISERS.includes(recipe.optimiser),
    "the run has a loss or an optimiser that a phone does not",
  );
  insist(
    (recipe.patient_update ?? "training") === "training",
    "the run asks for each patient's gradient, which a phone does not make",
  );
  insist(terms.masked === true, "the run does not mask updates");
  insist((recipe.lane_bits ?? 32) === 32, "the run has 16-bit lanes, which a phone does not");
  insist(SCHEDULES.includes(recipe.schedule), "the run has a schedule that a phone does not");
  insist(recipe.size === "compact", "the run trains full-size networks, which take gigabytes");
  const examples = recipe.local_steps * recipe.batch_size;
  const share = recipe.synthetic_share ?? 0;
  const own = share > 0.5 ? Math.round(examples * (1 - share)) : examples;
  insist(
    own >= MIN_EXAMPLES,
    `the run makes an update from only ${own} windows, which could reveal them`,
  );
  const most =
    recipe.local_steps * Math.max(recipe.batch_size, recipe.local_epochs ? MAX_BATCH : 0);
  insist(most <= MAX_EXAMPLES, `the run draws ${most} windows a round`);
  insist(recipe.batch_size <= MAX_BATCH, `the run has batches of ${recipe.batch_size}`);
  insist(!(recipe.epsilon && terms.held_out), "the run asks for scores, which escape its epsilon");
  insist(
    recipe.filters.mains_hz.length <= MOST_NOTCHES,
    `the run has more than ${MOST_NOTCHES} mains filters`,
  );
  mechanismOf(recipe);
}
