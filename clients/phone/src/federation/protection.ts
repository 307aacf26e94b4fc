/** What the phone's present settings protect against, and the one step that gets more. */

import { epsilonOf, rhoOf } from "../privacy/accounting.ts";
import type { Membership } from "./membership.ts";
import type { Terms } from "./terms.ts";

/** Returns the ε that holds if every peer is invented, and only the phone's own noise is real. */
export function epsilonAlone({ recipe }: Terms): number {
  const rho = rhoOf(recipe.epsilon ?? 0, recipe.delta) * (recipe.honest_clients ?? 1);
  return Math.ceil(10 * epsilonOf(rho, recipe.delta)) / 10;
}

export function protection(
  terms: Terms,
  { pinned, trusted }: Pick<Membership, "pinned" | "trusted">,
): { now: string; next: string } {
  const { epsilon } = terms.recipe;
  if (!pinned) {
    const bound = epsilon ? `: against that one, ε is ${epsilonAlone(terms)}, not ${epsilon}` : "";
    return {
      now: `You are hidden from a coordinator that follows the rules, but not from one that invents devices${bound}.`,
      next: "Compare the roster code under Other devices with their owners, and pin it.",
    };
  }
  const honest = trusted
    ? `${trusted} of the devices that you pinned are honest`
    : "the devices that you pinned are honest (one in ten need not be)";
  if (epsilon) {
    return {
      now: `If ${honest}, even a coordinator that lies learns no more than ε = ${epsilon} allows.`,
      next: trusted ? "" : "Under Other devices, say how many of them you trust.",
    };
  }
  const exposed = (terms.group_size ?? 1) > 1 ? "your group" : "you";
  return {
    now: `If ${honest} and have pinned no invented device, each round hides you even from a coordinator that lies, but comparing rounds can single ${exposed} out.`,
    next: "Ask the coordinator for a run with differential privacy.",
  };
}
