/** What the owner does with a run: connecting, consenting, pausing and leaving. */

import { Gateway, Unreachable } from "../federation/gateway.ts";
import { type Invitation, readInvitation } from "../federation/invitation.ts";
import {
  accept,
  amendMembership,
  beginMembership,
  endMembership,
  type Membership,
  membershipIn,
} from "../federation/membership.ts";
import { type Activity, Session } from "../federation/session.ts";
import { alike, checkBriefing } from "../federation/terms.ts";
import { Refusal } from "../secagg/errors.ts";
import { forgetMemories, kept } from "../store.ts";
import { keepAwake } from "./awake.ts";
import { checkStorage, noteUnsaved } from "./keeping.ts";
import { catchUp, classifyNew } from "./library.ts";
import { complain, go, reload, showActivity, state, update } from "./state.ts";

const PATIENCE_MS = 300_000;

let offlineSince = 0;
let session: Session | undefined;

/**
 * A page stops when its screen locks, so the screen stays on while the phone takes part.
 * A coordinator that has long been out of reach may have finished, and is not worth the battery.
 */
export function holdScreen(): void {
  const isForsaken = offlineSince > 0 && Date.now() - offlineSince > PATIENCE_MS;
  keepAwake(session !== undefined && !isForsaken && document.visibilityState === "visible");
}

function onActivity(activity: Activity): void {
  const wasOffline = offlineSince > 0;
  offlineSince = activity.doing === "offline" ? offlineSince || Date.now() : 0;
  if (wasOffline) holdScreen();
  showActivity(activity);
}

export function stopSession(): void {
  session?.stop();
  session = undefined;
  holdScreen();
}

/** Takes part, if the owner has agreed to and has not paused. */
export function startSession(): void {
  const { membership } = state;
  if (session || membership?.stage !== "training" || !membership.terms) return;
  const onChange = () => void reload().then(classifyNew);
  const own = new Session(membership, membership.terms, { onActivity, onChange });
  session = own;
  holdScreen();
  void own.run().then(() => {
    if (session === own) stopSession();
  });
}

export async function setStage(stage: "training" | "paused"): Promise<void> {
  stopSession();
  keepAwake(stage === "training"); // now, while the tap still counts as a gesture
  await amendMembership(kept, (now) => (now.stage === "finished" ? {} : { stage }));
  await reload();
  startSession();
  holdScreen();
}

export async function setPinned(pinned: boolean): Promise<void> {
  await amendMembership(kept, () => ({ pinned, strangers: new Map() }));
  await reload();
}

/** Pins the very keys that the owner was shown, whatever has been offered since. */
export async function acceptPeers(shown: Map<string, string>): Promise<void> {
  await amendMembership(kept, (now) => accept(now, shown));
  await reload();
}

export async function setTrusted(trusted?: number): Promise<void> {
  await amendMembership(kept, () => ({ trusted }));
  await reload();
}

/** Shows an invitation. Nothing is sent until the owner connects. */
export async function openInvitation(link: string): Promise<void> {
  go({ screen: "training" }, "replaceState"); // which also takes the token out of the address bar
  const offer = readInvitation(link);
  const known = state.membership?.stage !== "invited" && alike(offer, state.membership?.invitation);
  await kept.change<Invitation>("offer", () => (known ? undefined : offer));
  await reload();
}

export async function dismissOffer(): Promise<void> {
  await kept.change("offer", () => undefined);
  await reload();
}

/** Enrols, and fetches the terms and the model. It does not train. */
export async function connect(offer: Invitation): Promise<void> {
  update({ problems: [] });
  if (!alike(offer, (await membershipIn(kept))?.invitation)) await beginMembership(kept, offer);
  const membership = (await membershipIn(kept)) as Membership;
  const briefing = await new Gateway(membership).enrol().catch((error) => {
    if (!(error instanceof Unreachable)) throw error;
    throw new Error(
      `${error.message} Check the signal, and that this phone trusts its certificate.`,
    );
  });
  let objection = "";
  try {
    checkBriefing(briefing, offer.run);
  } catch (error) {
    objection = error instanceof Refusal ? error.message : "the run's terms cannot be read";
  }
  const terms = objection ? undefined : briefing.terms;
  await amendMembership(kept, () => ({ stage: "enrolled", terms, objection }));
  await noteUnsaved();
  await dismissOffer();
  void checkStorage("persist");
  void catchUp();
}

/** Drops the keys for good. The recordings, the model and the ledger stay. */
export async function leave(membership: Membership): Promise<void> {
  stopSession();
  await endMembership(kept);
  await forgetMemories();
  await reload();
  if (membership.stage === "finished") return;
  await new Gateway(membership).leave().catch((error) => {
    if (error instanceof Unreachable) {
      complain(
        "The phone has left, but could not tell the coordinator, which will count it absent.",
      );
    }
  });
}
