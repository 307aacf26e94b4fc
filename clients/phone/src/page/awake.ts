/**
 * Keeping the screen on, since a page stops when it locks, and saying so when that fails.
 *
 * An iPhone's home screen before iOS 18.4 has no wake lock. After a locked screen or a lost signal,
 * a phone has 20 s to go on with the round, or else joins the next.
 */

import { button, type Child, caution, paragraph } from "./dom.ts";
import { type State, state, update } from "./state.ts";

let [isWanted, isAsking] = [false, false];
let lock: WakeLockSentinel | undefined;

/** Before iOS 18.4, a page on the home screen gets a lock that does nothing. */
function isLockIdle(): boolean {
  const [, major, minor] =
    navigator.userAgent.match(/(?:(?:iPhone|CPU) OS |Version\/)(\d+)[._](\d+)/) ?? [];
  const isInstalled = "standalone" in navigator && navigator.standalone === true;
  return isInstalled && (Number(major) - 18 || Number(minor) - 4) < 0;
}

function show(screenLock: State["screenLock"]): void {
  if (screenLock !== state.screenLock) update({ screenLock });
}

async function ask(isTap: boolean): Promise<void> {
  if (!isWanted || lock || isAsking) return;
  if (!navigator.wakeLock || isLockIdle()) return show("refused");
  isAsking = true;
  const granted = await navigator.wakeLock.request("screen").catch(() => undefined);
  isAsking = false;
  if (!isWanted) return granted?.release();
  lock = granted;
  show(granted ? undefined : isTap ? "refused" : "needs a tap");
  granted?.addEventListener("release", () => {
    if (lock !== granted) return;
    lock = undefined; // the system took it back, as it may on a low battery
    show("needs a tap");
  });
}

export function keepAwake(wanted: boolean): void {
  isWanted = wanted;
  if (wanted) return void ask(false);
  const held = lock;
  lock = undefined;
  void held?.release();
  show(undefined);
}

/** An iPhone grants the lock only during a gesture, so every tap is another try. */
export const retryAwake = (): Promise<void> => ask(true);

export function awakeCaution(): Child {
  if (state.screenLock === "needs a tap") {
    return caution(
      paragraph("The screen may lock, which stops training."),
      button("Keep the screen on", retryAwake),
    );
  }
  return (
    state.screenLock === "refused" &&
    caution(
      paragraph(
        "The browser will not keep the screen on, and training stops when it locks. Turn off power saving, or set Auto-Lock or Screen timeout to its longest.",
      ),
    )
  );
}
