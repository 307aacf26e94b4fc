/** Hiding how long private work takes, as `deployment/site/pace.py` does. */

export const REPLY_S = 15;

/** Returns the first of `seconds`, twice that and so on that is not yet past. */
export function rungFor(elapsedS: number, seconds: number): number {
  let rung = seconds;
  while (rung < elapsedS) rung *= 2;
  return rung;
}

/** Settles `seconds` after `began`, a `performance.now()`, or as soon as the owner stops. */
export function until(began: number, seconds: number, stopped: AbortSignal): Promise<void> {
  const left = Math.max(0, Math.ceil(began + 1000 * seconds - performance.now()));
  const over = new AbortController();
  return new Promise<void>((resolve) => {
    setTimeout(resolve, stopped.aborted ? 0 : left);
    stopped.addEventListener("abort", () => resolve(), { signal: over.signal });
  }).finally(() => over.abort());
}
