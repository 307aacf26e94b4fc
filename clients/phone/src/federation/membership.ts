/** The phone's place in one run: its keys, what its owner has agreed to, and whom it has met. */

import { compare, fromHex, hex, randomBytes, sha256, utf8 } from "../bytes.ts";
import { type KeyPair, newSigningPair } from "../secagg/crypto.ts";
import { insist } from "../secagg/errors.ts";
import type { Shelf } from "../store.ts";
import { type Invitation, NAME } from "./invitation.ts";
import type { Terms } from "./terms.ts";

const KEY = "membership";
const MOST_PEERS = 10_000;

export interface Membership {
  invitation: Invitation;
  /** It authenticates every call to the coordinator. */
  secret: string;
  identity: KeyPair;
  /** The phone trains only in the stage `training`, which only its owner's consent leads to. */
  stage: "invited" | "enrolled" | "training" | "paused" | "finished";
  /** The terms shown to the owner, or why the phone will not train under them. */
  terms?: Terms;
  objection?: string;
  /** The key of each peer, and of this phone. Once `pinned`, no other is accepted. */
  roster: Map<string, string>;
  pinned: boolean;
  /** Those offered while it is pinned. They wait for the owner to check and accept them. */
  strangers: Map<string, string>;
  /** The roster that the coordinator last sent, with this phone. Owners compare its code. */
  offered?: Map<string, string>;
  /** How many of the other devices the owner takes to be honest, if they have said. */
  trusted?: number;
  /** The last round in whose sum the phone took part, and how many there have been. */
  lastRound: number;
  roundsHelped: number;
}

export const membershipIn = (kept: Shelf) => kept.get<Membership>(KEY);

export const isInRun = (membership?: Membership): membership is Membership =>
  membership !== undefined && !["invited", "finished"].includes(membership.stage);

/** Draws the phone's keys, and keeps them before the coordinator hears of them. */
export async function beginMembership(kept: Shelf, invitation: Invitation): Promise<void> {
  const identity = await newSigningPair();
  await kept.change<Membership>(KEY, () => ({
    invitation,
    secret: hex(randomBytes(32)),
    identity,
    stage: "invited",
    roster: new Map([[invitation.name, hex(identity.publicKey)]]),
    pinned: false,
    strangers: new Map(),
    lastRound: 0,
    roundsHelped: 0,
  }));
}

export const amendMembership = (kept: Shelf, change: (now: Membership) => Partial<Membership>) =>
  kept.change<Membership>(KEY, (now) => now && { ...now, ...change(now) });

export const endMembership = (kept: Shelf) => kept.change(KEY, () => undefined);

/** Takes in the coordinator's roster, or refuses it whole. A pinned roster does not grow. */
export function meet(
  { roster, pinned, invitation, identity }: Membership,
  offered: Record<string, string>,
) {
  const met = new Map(roster);
  for (const [name, key] of Object.entries(offered)) {
    insist(NAME.test(name) && /^[0-9a-f]{64}$/.test(key), "the roster is malformed");
    insist((met.get(name) ?? key) === key, `the key of ${name} is not the one that it first saw`);
    met.set(name, key);
  }
  insist(met.size <= MOST_PEERS, "the roster is too long");
  const strangers = new Map(pinned ? [...met].filter(([name]) => !roster.has(name)) : []);
  const shown = new Map(Object.entries(offered)).set(invitation.name, hex(identity.publicKey));
  return { roster: pinned ? roster : met, strangers, offered: shown };
}

/** Pins the very keys that the owner was shown, and forgets any that were merely met. */
export const accept = ({ roster, pinned }: Membership, shown: Map<string, string>) => ({
  roster: new Map([...shown, ...(pinned ? roster : [])]),
  pinned: true,
  strangers: new Map<string, string>(),
});

const inFours = (bytes: Uint8Array<ArrayBuffer>) => hex(bytes).replace(/(.{4})(?=.)/g, "$1-");

/** Returns the code that `fedecg join` prints for the same names and keys. */
export async function rosterCode(keys: Map<string, string>): Promise<string> {
  const sorted = [...keys].sort(([one], [other]) => compare(utf8(one), utf8(other)));
  const lines = utf8(sorted.map(([name, key]) => `${name} ${key}\n`).join(""));
  const material = await crypto.subtle.importKey("raw", lines, "PBKDF2", false, ["deriveBits"]);
  const how = { name: "PBKDF2", hash: "SHA-256", salt: utf8("fedecg roster"), iterations: 2 ** 16 };
  return inFours(new Uint8Array(await crypto.subtle.deriveBits(how, material, 96)));
}

/** Returns what `fedecg roster` prints for a key. */
export async function fingerprint(publicKey: string): Promise<string> {
  return inFours((await sha256(fromHex(publicKey))).subarray(0, 16));
}
