/** Labels, times and counts, as the owner reads them. */

import { isBuiltin, type Source } from "../builtin.ts";

const MEANINGS = new Map<string, [name: string, gloss?: string]>([
  ["NSR", ["Sinus rhythm", "The heart's usual rhythm."]],
  ["SBRAD", ["Slow sinus rhythm", "The usual rhythm, under 60 bpm."]],
  ["STACH", ["Fast sinus rhythm", "The usual rhythm, over 100 bpm."]],
  ["AFIB", ["Atrial fibrillation", "The upper chambers beat chaotically."]],
  ["AFLT", ["Atrial flutter", "The upper chambers beat very fast."]],
  ["PAC", ["Premature atrial beats", "Early beats from the upper chambers."]],
  ["PVC", ["Premature ventricular beats", "Early beats from the lower chambers."]],
  ["LBBB", ["Left bundle branch block", "Each beat reaches the left side late."]],
  ["RBBB", ["Right bundle branch block", "Each beat reaches the right side late."]],
  ["1AVB", ["First-degree AV block", "Beats reach the lower chambers late."]],
  ["PACED", ["Paced rhythm", "A pacemaker starts the beats."]],
  ["uncertain", ["Uncertain"]],
  ["unreadable", ["Unreadable"]],
]);

export const NOT_A_DEVICE =
  "fedecg is research software, not a medical device. If you feel unwell, seek care whatever it says.";

export const meaning = (label: string): string => MEANINGS.get(label)?.[0] ?? label;

export const glossOf = (label: string): string => MEANINGS.get(label)?.[1] ?? "";

/** Returns a share in whole percent, which never reads as impossible or as certain. */
export function chanceOf(probability: number): string {
  if (probability < 0.01) return "under 1%";
  return probability > 0.99 ? "over 99%" : `${Math.round(100 * probability)}%`;
}

export function modelOf(source: Source): string {
  if (isBuiltin(source)) return "the built-in model";
  return `the run's model ${source.round ? `of round ${source.round}` : "before its first round"}`;
}

export const isDoubtful = (label: string): boolean => ["uncertain", "unreadable"].includes(label);

/** Returns the style of a label. Colour only ever repeats what the words say. */
export const toneOf = (label: string): string =>
  isDoubtful(label) ? "doubtful" : label === "NSR" ? "usual" : "unusual";

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

export const dayOf = (ms: number): string =>
  new Date(ms).toLocaleDateString(undefined, { dateStyle: "long" });

export const timeOf = (ms: number): string =>
  new Date(ms).toLocaleTimeString(undefined, { timeStyle: "short" });

export const lengthOf = (seconds: number): string =>
  seconds < 120 ? `${Math.round(seconds)} s` : `${Math.round(seconds / 60)} min`;

export function clock(seconds: number): string {
  const whole = Math.round(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const isFull = error.name === "QuotaExceededError";
  return isFull ? "The phone has no room left. Free some space." : error.message;
}
