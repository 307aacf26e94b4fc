/** Whether what the phone keeps is safe: promised by the browser, or in a backup. */

import { isInRun } from "../federation/membership.ts";
import { kept } from "../store.ts";
import { button, type Child, caution, paragraph } from "./dom.ts";
import { go, type LastBackup, state, update } from "./state.ts";

export const MAY_BE_CLEARED =
  "The browser has not agreed to keep this page's data, and may clear it to make room. Safari does so after seven days without a visit, unless the page is on the home screen.";

export const hasSomethingToLose = (): boolean =>
  state.entries.length > 0 || isInRun(state.membership);

/** `persist` may put a question to the owner, so do not wait for it. `persisted` never does. */
export async function checkStorage(how: "persist" | "persisted"): Promise<void> {
  const isPersistent = (await navigator.storage?.[how]?.().catch(() => false)) ?? false;
  if (isPersistent !== state.isPersistent) update({ isPersistent });
}

/** Call this when the phone has gained something that no backup has. */
export async function noteUnsaved(): Promise<void> {
  await kept.change<LastBackup>("backup", (last) => last && { ...last, isCurrent: false });
}

export function storageCaution(): Child {
  const isAtRisk = state.isPersistent === false && !state.lastBackup?.isCurrent;
  return (
    isAtRisk &&
    hasSomethingToLose() &&
    caution(
      paragraph(MAY_BE_CLEARED),
      button("Make a backup", () => go({ screen: "backup" })),
    )
  );
}
