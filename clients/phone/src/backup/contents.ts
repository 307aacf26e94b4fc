/**
 * What a backup holds, and how it is merged into what the phone has. Restoring removes nothing.
 *
 * It adds the recordings that the phone lacks, and keeps the later model, ledger and count of
 * noised releases. Keys and roster are saved only under a passphrase, and put the phone back in its
 * run unless it is in another. Keys made by a page that had no Backup tab cannot be copied.
 */

import { type Bytes, bytesOf, fromHex, hex, NOTHING, sha256 } from "../bytes.ts";
import { work } from "../engine.ts";
import { readInvitation } from "../federation/invitation.ts";
import { isInRun, type Membership, meet, membershipIn } from "../federation/membership.ts";
import { FINDINGS } from "../learn/tasks.ts";
import { isSigned, sign } from "../secagg/crypto.ts";
import type { Entry as LedgerEntry } from "../secagg/ledger.ts";
import { type Entry, type KeptModel, kept, keptModel, keptUnder, recordings } from "../store.ts";
import { type Part, readParts, writeParts } from "./file.ts";

/** The keys under which the phone notes what it has answered and released. */
const GUARDS = ["ledger ", "releases "];

export interface Restored {
  /** Recordings that are new to the phone, and those that it already had. */
  added: number;
  known: number;
  /** Parts of the file that were damaged or missing. */
  lost: number;
  /** What became of the place in a run, if the backup has one. */
  place?: "restored" | "occupied" | "unsupported";
}

/** A file may come from anyone, so a part that fails a check counts as damaged. */
class Malformed extends Error {}

function check(condition: unknown): asserts condition {
  if (!condition) throw new Malformed();
}

const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;

async function recordingPart({ verdict: _, ...entry }: Entry): Promise<Part> {
  const signal = (await recordings.signal(entry.id)) ?? new Float32Array();
  return { fields: { kind: "recording", ...entry }, blob: bytesOf(signal.slice()) };
}

async function restoreRecording({ fields, blob }: Part): Promise<"added" | "known"> {
  const { id, name, recordedAt, fsHz, calibrated, deviceLabel, label, windows } =
    fields as unknown as Entry;
  check(blob.length > 0 && blob.length % 4 === 0 && id === hex(await sha256(blob)));
  const [signal, seconds] = [new Float32Array(blob.buffer), blob.length / 4 / fsHz];
  check(typeof name === "string" && typeof calibrated === "boolean");
  check(typeof recordedAt === "number" && !Number.isNaN(new Date(recordedAt).getTime()));
  check(typeof fsHz === "number" && fsHz >= 1 && isCount(windows));
  check(deviceLabel === null || typeof deviceLabel === "string");
  check(label === null || FINDINGS.includes(label));
  const entry = { id, name, recordedAt, fsHz, seconds, calibrated, deviceLabel, label, windows };
  return (await recordings.merge(entry, signal)) ? "added" : "known";
}

async function restoreModel({ fields: { run, round }, blob: packed }: Part): Promise<void> {
  check(typeof run === "string" && isCount(round));
  await work("checkModel", packed).catch(() => check(false));
  await kept.change<KeptModel>("model", (own) =>
    !own || (own.run === run && own.round < round) ? { run, round, packed } : own,
  );
}

type Guard = LedgerEntry | number | string;

function guardPart([key, guard]: [string, Guard]): Part {
  const value = typeof guard === "object" ? { ...guard, attempt: `${guard.attempt}` } : guard;
  return { fields: { kind: "guard", key, value }, blob: NOTHING };
}

/** Keeps whichever has seen more, so that restoring never lets a phone answer anything again. */
function later(own: Guard, other: Guard): Guard {
  if (typeof own === "number" && typeof other === "number") return Math.max(own, other);
  if (typeof own !== "object" || typeof other !== "object") return own;
  const lead =
    other.round - own.round || Number(other.attempt - own.attempt) || other.step - own.step;
  return lead > 0 ? other : own;
}

async function restoreGuard({ fields: { key, value } }: Part): Promise<void> {
  check(typeof key === "string" && GUARDS.some((prefix) => key.startsWith(prefix)));
  let guard = value as Guard;
  if (key.startsWith("releases ")) check(isCount(guard));
  else if (typeof guard !== "string") {
    check(guard instanceof Object && isCount(guard.round) && Array.isArray(guard.sums));
    check(/^\d{1,20}$/.test(`${guard.attempt}`));
    guard = { ...guard, attempt: BigInt(guard.attempt) };
  }
  await kept.change<Guard>(key, (own = guard) => later(own, guard));
}

/** The terms and the owner's consent are left out: a restored phone connects and is asked again. */
async function placePart(membership: Membership): Promise<Part> {
  const { invitation, secret, identity, roster, pinned, trusted } = membership;
  const { lastRound, roundsHelped } = membership;
  const fields = { invitation, secret, roster: Object.fromEntries(roster), pinned, trusted };
  return {
    fields: { kind: "place", ...fields, lastRound, roundsHelped },
    blob: new Uint8Array(await crypto.subtle.exportKey("pkcs8", identity.privateKey)),
  };
}

async function membershipOf(fields: Part["fields"], key: Bytes): Promise<Membership> {
  const { secret, pinned, trusted, lastRound, roundsHelped } = fields;
  const roster = fields.roster as Record<string, string>;
  const invitation = readInvitation(`#${new URLSearchParams(fields.invitation as string)}`);
  check(typeof secret === "string" && /^[0-9a-f]{64}$/.test(secret));
  check(typeof pinned === "boolean" && isCount(lastRound) && isCount(roundsHelped));
  check(trusted === undefined || isCount(trusted));
  const privateKey = await crypto.subtle.importKey("pkcs8", key, "Ed25519", true, ["sign"]);
  const [publicKey, message] = [fromHex(roster[invitation.name]), Uint8Array.of(0)];
  check(await isSigned(publicKey, await sign(privateKey, message), message));
  const alone: Membership = {
    ...{ invitation, secret, lastRound, roundsHelped },
    identity: { privateKey, publicKey },
    stage: "invited",
    roster: new Map(),
    pinned: false,
    strangers: new Map(),
  };
  return { ...alone, roster: meet(alone, roster).roster, pinned, trusted };
}

async function restorePlace({ fields, blob }: Part): Promise<Restored["place"]> {
  const restored = await membershipOf(fields, blob).catch(() => undefined);
  check(restored);
  const own = await membershipIn(kept);
  if (isInRun(own)) return own.secret === restored.secret ? undefined : "occupied";
  await kept.change("membership", () => restored);
  await kept.change("offer", () => restored.invitation);
  return "restored";
}

/** Returns a backup. It holds the keys of `membership` only under a passphrase. */
export async function makeBackup(passphrase: string, membership?: Membership): Promise<Blob> {
  const guards = (await Promise.all(GUARDS.map(keptUnder<Guard>))).flat();
  const parts = guards.map(guardPart);
  if (passphrase && isInRun(membership) && membership.identity.privateKey.extractable) {
    parts.push(await placePart(membership));
  }
  const model = await keptModel();
  if (model) {
    parts.push({
      fields: { kind: "model", run: model.run, round: model.round },
      blob: model.packed,
    });
  }
  const entries = await recordings.list();
  return writeParts(
    [...parts.map((part) => async () => part), ...entries.map((e) => () => recordingPart(e))],
    passphrase,
  );
}

/** Merges in all of a backup that is sound. Keys go only to a browser that `canMask`. */
export async function restoreBackup(file: Blob, passphrase: string, canMask: boolean) {
  const { count, parts } = await readParts(file, passphrase);
  const restored: Restored = { added: 0, known: 0, lost: 0 };
  let taken = 0;
  for await (const part of parts) {
    try {
      const { kind } = part.fields;
      if (kind === "recording") restored[await restoreRecording(part)]++;
      else if (kind === "model") await restoreModel(part);
      else if (kind === "guard") await restoreGuard(part);
      else {
        // The guards come first, and keys must not be used without every one of them.
        check(kind === "place" && part.number === taken + 1);
        restored.place = canMask ? await restorePlace(part) : "unsupported";
      }
      taken++;
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
    }
  }
  return { ...restored, lost: count - taken };
}
