/** The phone's protocol code on standard input and output, for tests/phone/peer.py to drive. */

import { createInterface } from "node:readline";
import { fromHex, hex } from "../src/bytes.ts";
import { pack, unpack } from "../src/federation/frames.ts";
import { type Invitation, readInvitation } from "../src/federation/invitation.ts";
import {
  amendMembership,
  beginMembership,
  fingerprint,
  type Membership,
  rosterCode,
} from "../src/federation/membership.ts";
import { type Learner, Participant } from "../src/federation/participant.ts";
import { protection } from "../src/federation/protection.ts";
import { checkBriefing, shortfall, type Terms } from "../src/federation/terms.ts";
import { bound, mechanismOf } from "../src/privacy/mechanism.ts";
import { discreteGaussian } from "../src/privacy/noise.ts";
import { rungFor } from "../src/privacy/pace.ts";
import { respond, type State } from "../src/secagg/client.ts";
import { Refusal } from "../src/secagg/errors.ts";
import { clientOf, type Described, memoryShelf } from "./support/clients.ts";

type Given = { values: string; weight: number; digest: string } | null;

const floats = (text: string) => new Float64Array(fromHex(text).buffer);
const states: (State | undefined)[] = [undefined];
const shelves = new Map<string, ReturnType<typeof memoryShelf>>();
const phones = new Map<string, Participant>();

function shelfOf(owner: string) {
  const shelf = shelves.get(owner) ?? memoryShelf();
  shelves.set(owner, shelf);
  return shelf;
}

const calls = {
  async respond(who: Described, request: string, state: number, given: Given) {
    const client = await clientOf(who, shelfOf(who.identity));
    const update = given && {
      ...given,
      values: floats(given.values),
      digest: fromHex(given.digest),
    };
    const answer = await respond(client, fromHex(request), states[state], update ?? undefined);
    return [hex(answer.reply), states.push(answer.state) - 1];
  },

  ledger: (identity: string) =>
    JSON.stringify([...shelfOf(identity).values], (_, v) => (typeof v === "bigint" ? `${v}` : v)),

  async enrol(invitation: Invitation) {
    shelves.delete(invitation.name);
    await beginMembership(shelfOf(invitation.name), invitation);
  },

  /** Starts a phone, as opening the page does. */
  async open(name: string, terms: Terms, changes: Partial<Membership>) {
    await amendMembership(shelfOf(name), () => ({ stage: "training", ...changes }));
    phones.set(name, new Participant(shelfOf(name), terms, () => {}));
  },

  /** Returns the reply, and the memory that training was given each time that it was asked for. */
  async deliver(name: string, frame: string, values: string | null, synthetic: string | null) {
    const recalled: (number | null)[] = [];
    const learner: Learner = {
      synthetic: synthetic ? fromHex(synthetic) : undefined,
      prepare: async () => values !== null,
      async train(round, starts) {
        if (!values) throw new Error("diary.csv cannot be read");
        recalled.push(Object.values(starts)[0].memory?.[0] ?? null);
        const outcome = { update: floats(values), memory: Float32Array.of(round) };
        return {
          outcomes: Object.fromEntries(Object.keys(starts).map((m) => [m, outcome])),
          weight: 1,
        };
      },
    };
    const [phone, request] = [phones.get(name) as Participant, unpack(fromHex(frame))];
    const body = request.blobs.get("body");
    const { reply } = await (body
      ? phone.introduce(body, learner)
      : phone.answer(request, learner));
    return [hex(pack(reply)), recalled];
  },

  bound: (changes: string[], clip: number) =>
    bound(
      changes.map((change) => Float32Array.from(floats(change))),
      clip,
    ).map((steps) => [...steps]),
  noise: (sigma: number, count: number) => [...discreteGaussian(sigma, count)],
  checkBriefing,
  fingerprint,
  mechanismOf,
  protection,
  readInvitation,
  rosterCode: (keys: Record<string, string>) => rosterCode(new Map(Object.entries(keys))),
  rungFor,
  shortfall,
};

for await (const line of createInterface(process.stdin)) {
  const [name, ...given]: [keyof typeof calls, ...unknown[]] = JSON.parse(line);
  try {
    console.log(JSON.stringify({ result: await Reflect.apply(calls[name], null, given) }));
  } catch (error) {
    const { message, stack } = error as Error;
    console.log(JSON.stringify(error instanceof Refusal ? { refusal: message } : { crash: stack }));
  }
}
