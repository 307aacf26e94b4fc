/** Labels, times and counts, as the owner reads them. */

const MEANINGS = new Map([
  ["NSR", "Sinus rhythm"],
  ["AFIB", "Atrial fibrillation"],
  ["PVC", "Premature ventricular beats"],
  ["LBBB", "Left bundle branch block"],
  ["uncertain", "Uncertain"],
  ["unreadable", "Unreadable"],
]);

export const NOT_A_DEVICE =
  "fedecg is research software, not a medical device. If you feel unwell, seek care whatever it says.";

export const meaning = (label: string): string => MEANINGS.get(label) ?? label;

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
