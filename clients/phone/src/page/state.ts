/** What the screens show. They are drawn again whenever it changes. */

import type { Invitation } from "../federation/invitation.ts";
import { type Membership, membershipIn } from "../federation/membership.ts";
import type { Activity } from "../federation/session.ts";
import { type Entry, type KeptModel, kept, keptModel, recordings } from "../store.ts";

export interface LastBackup {
  at: number;
  /** No recording, label or run has been added since. */
  isCurrent: boolean;
}

export interface State {
  entries: Entry[];
  model?: KeptModel;
  membership?: Membership;
  /** An invitation that the owner has opened, and neither taken up nor dismissed. */
  offer?: Invitation;
  activity: Activity;
  /** What went wrong, until the owner dismisses it. */
  problems: string[];
  /** The file being read, files that wait for a sampling rate, and the entries just added. */
  reading: string;
  needRate: File[];
  added: string[];
  maskingObstacle: string;
  worksOffline?: boolean;
  /** Why the screen is not being kept on, although it should be. */
  screenLock?: "needs a tap" | "refused";
  /** Whether the browser has agreed not to clear the store. */
  isPersistent?: boolean;
  lastBackup?: LastBackup;
  /** A backup that waits for its passphrase, and how the latest one was restored. */
  locked?: File;
  restoring: string[];
}

export const state: State = {
  entries: [],
  activity: { doing: "preparing" },
  problems: [],
  reading: "",
  needRate: [],
  added: [],
  maskingObstacle: "",
  restoring: [],
};

export const changes = new EventTarget();

export function update(changed: Partial<State>): void {
  Object.assign(state, changed);
  changes.dispatchEvent(new Event("state"));
}

/** Redraws the progress alone, so that training does not disturb what the owner is doing. */
export function showActivity(activity: Activity): void {
  state.activity = activity;
  changes.dispatchEvent(new Event("activity"));
}

export function complain(problem: string): void {
  update({ problems: [...new Set([...state.problems, problem])] });
}

/** Reads again all that the phone keeps. */
export async function reload(): Promise<void> {
  const [entries, model, membership, offer, lastBackup] = await Promise.all([
    recordings.list(),
    keptModel(),
    state.maskingObstacle ? undefined : membershipIn(kept), // its key may be unreadable
    kept.get<Invitation>("offer"),
    kept.get<LastBackup>("backup"),
  ]);
  update({ entries, model, membership, offer, lastBackup });
}

export interface Place {
  screen: "recordings" | "training" | "backup";
  /** The recording that is open, and where in it. */
  entry?: string;
  page?: number;
}

export const place = (): Place => history.state ?? { screen: "recordings" };

/** Places are in the browser's history, so that the phone's back gesture works. */
export function go(to: Place, how: "pushState" | "replaceState" = "pushState"): void {
  const moved = to.screen !== place().screen || to.entry !== place().entry;
  history[how](to, "", location.pathname + location.search);
  update(moved ? { problems: [], restoring: [] } : {});
  if (moved) scrollTo(0, 0);
}
