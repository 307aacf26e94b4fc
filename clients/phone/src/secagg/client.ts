/**
 * The client's side of docs/protocol.md: a request and a state in, a reply and a new state out.
 * It trusts nothing that the server says; `Guard` lists what it checks.
 */

import { type Bytes, hex, integer, join, NOTHING, same } from "../bytes.ts";
import {
  type Context,
  groupOf,
  keepsGroupsWhole,
  MAX_CONTEXT_BYTES,
  parseContext,
} from "./context.ts";
import * as cipher from "./crypto.ts";
import { KEY_BYTES, SIGNATURE_BYTES } from "./crypto.ts";
import { encode, probe, probeScale, type Scale, type Values } from "./encoding.ts";
import { Guard, insist } from "./errors.ts";
import { holdersOf, type Policy, packNames, staysConnected } from "./graph.ts";
import { keepGroup, type Ledger, record } from "./ledger.ts";
import { deal } from "./shamir.ts";
import { bitmap, packScale, prefix, Reader, Step, stageOf } from "./wire.ts";

const BOX_BYTES = 48;
const MAX_WEIGHT = 2 ** 33;
const CHANNEL = 2; // a pair's third key; the first two are the stages' mask seeds
const FOLLOWS: Record<Step, Step[]> = {
  [Step.Keys]: [],
  [Step.Shares]: [Step.Keys],
  [Step.Probe]: [Step.Shares],
  [Step.ProbeConfirm]: [Step.Probe],
  [Step.ProbeUnmask]: [Step.Probe, Step.ProbeConfirm],
  [Step.Upload]: [Step.Shares, Step.ProbeUnmask],
  [Step.Reupload]: [Step.Upload],
  [Step.Confirm]: [Step.Upload, Step.Reupload],
  [Step.Unmask]: [Step.Upload, Step.Reupload, Step.Confirm],
};

/** What a client has and decides for itself. No message can change it. */
export interface Client {
  name: string;
  signingKey: CryptoKey;
  roster: ReadonlyMap<string, Bytes>;
  policy: Policy;
  ledger: Ledger;
}

/** A client's vector and weight, and its own hash of the model and settings it trained from. */
export interface Update {
  values: Values;
  weight: number;
  digest: Bytes;
}

/** A client's part in one exchange, after it has answered `step`. It holds secrets. */
export interface State {
  step: Step;
  context: Context;
  privateKey?: CryptoKey;
  linkKey: Bytes;
  pairKeys: ReadonlyMap<number, Bytes>;
  /** The update, while it waits for a scale. */
  update?: Update;
  /** The step of the latest upload, and what it was made under. */
  uploaded: number;
  active: boolean[];
  view: Bytes;
  ownShare: Bytes;
}

const updateStep = (context: Context) => (context.scale ? Step.Upload : Step.Probe);

const hashNames = async (names: string[]) => hex(await cipher.digest("names", packNames(names)));

async function resume(request: Bytes, saved?: State) {
  const reader = new Reader(request);
  const [step, exchange] = [reader.step(), reader.take(32)];
  let state: State;
  if (step === Step.Keys) {
    const context = await parseContext(reader.rest(MAX_CONTEXT_BYTES));
    const empty = { linkKey: NOTHING, view: NOTHING, ownShare: NOTHING };
    state = { step, context, pairKeys: new Map(), uploaded: 0, active: [], ...empty };
  } else {
    insist(saved, "this client is in no exchange: it has restarted, or missed the start");
    insist(FOLLOWS[step].includes(saved.step), Guard.ORDER);
    insist(saved.step !== Step.Shares || step === updateStep(saved.context), Guard.ORDER);
    state = { ...saved };
  }
  insist(same(exchange, state.context.id), Guard.EXCHANGE);
  return { step, reader, state };
}

/** Returns the context of the exchange, if `request` is the one that needs the update. */
export async function awaitingUpdate(request: Bytes, saved?: State): Promise<Context | null> {
  const { step, reader, state } = await resume(request, saved);
  return step === updateStep(state.context) && reader.integer(1) === 1 ? state.context : null;
}

/** Returns the reply and the new state, or throws `Refusal` and changes nothing. */
export async function respond(
  client: Client,
  request: Bytes,
  saved?: State,
  update?: Update,
): Promise<{ reply: Bytes; state?: State }> {
  const { step, reader, state } = await resume(request, saved);
  const turn = new Turn(client, step, state, reader);
  let reply = join([prefix(step), ...(await turn.answer(update))]);
  reader.end();
  if (step !== Step.Keys) {
    const tag = await cipher.seal(state.linkKey, cipher.nonce(turn.me, step), NOTHING, reply);
    reply = join([reply, tag]);
  }
  if (step === Step.Keys) {
    const group = await hashNames(groupOf(state.context, client.name));
    await keepGroup(client.ledger, state.context.run, group);
  }
  await record(client, state.context, state.step, step, turn.summed);
  return { reply, state: step === Step.Unmask ? undefined : { ...state, step } };
}

/** The answer to one request. It changes `state` as it goes. */
class Turn {
  readonly me: number;
  summed = "";
  private readonly context: Context;
  private readonly holders: number[];

  constructor(
    private readonly client: Client,
    private readonly step: Step,
    private readonly state: State,
    private readonly reader: Reader,
  ) {
    this.context = state.context;
    this.me = this.context.ring.indexOf(client.name);
    insist(this.me >= 0, "this client is not in the cohort");
    this.holders = holdersOf(this.context.graph, this.me);
  }

  async answer(update?: Update): Promise<Bytes[]> {
    switch (this.step) {
      case Step.Keys:
        return this.offerKey();
      case Step.Shares:
        return this.escrowSeeds();
      case Step.Probe:
      case Step.Upload:
      case Step.Reupload:
        return this.upload(update);
      case Step.ProbeConfirm:
      case Step.Confirm:
        return [await cipher.sign(this.client.signingKey, (await this.readSurvivors()).statement)];
      case Step.ProbeUnmask:
      case Step.Unmask:
        return this.releaseShares();
    }
  }

  private async offerKey(): Promise<Bytes[]> {
    const { context, state } = this;
    const { policy, roster, signingKey } = this.client;
    const { clients, neighbours, threshold, committee, quorum } = context.graph;
    insist(policy.run === null || policy.run === context.run, Guard.RUN);
    insist(same(context.beacon, policy.beacon), Guard.BEACON);
    insist(
      context.ring.every((name) => roster.has(name)),
      Guard.ROSTER,
    );
    await this.checkKeys();
    insist(clients >= policy.fewestSurvivors(clients), Guard.COHORT);
    insist(threshold >= policy.lowestThreshold(clients, neighbours), Guard.THRESHOLD);
    insist(quorum >= policy.lowestQuorum(clients, committee), Guard.QUORUM);
    insist(policy.accepts(context.limits, context.graph), Guard.LIMITS);
    insist(groupOf(context, this.client.name).length >= policy.groupSize, Guard.SMALL_GROUP);
    const { privateKey, publicKey } = await cipher.newAgreementPair();
    const secret = await cipher.agree(privateKey, context.serverKey);
    state.privateKey = privateKey;
    state.linkKey = await cipher.derive(secret, "link", [context.id, integer(this.me)]);
    return [publicKey, await cipher.sign(signingKey, this.keyStatement(this.me, publicKey))];
  }

  /** Agrees keys with the neighbours, and locks the mask seeds under a key that they share. */
  private async escrowSeeds(): Promise<Bytes[]> {
    const { context, state, reader, me } = this;
    const present = reader.flags(this.holders.length);
    const peers = this.holders.filter((_, place) => present[place]);
    insist(!peers.includes(me), "this client is listed as its own neighbour");
    insist(state.privateKey, Guard.ORDER);
    await this.checkKeys();
    const pairKeys = new Map<number, Bytes>();
    for (const peer of peers) {
      const [publicKey, signature] = [reader.take(KEY_BYTES), reader.take(SIGNATURE_BYTES)];
      const statement = this.keyStatement(peer, publicKey);
      insist(await this.isSigned(peer, signature, statement), Guard.PEER_KEY);
      const secret = await cipher.agree(state.privateKey, publicKey);
      const info = [context.id, integer(Math.min(me, peer)), integer(Math.max(me, peer))];
      pairKeys.set(peer, await cipher.derive(secret, "pair", info, 3 * KEY_BYTES));
    }
    state.privateKey = undefined;
    state.pairKeys = pairKeys;
    const parts: Bytes[] = [];
    for (const stage of context.scale ? [0] : [0, 1]) {
      const label = await this.recoveryLabel(stage);
      const { secret, boxes } = await this.deal(peers, stage, label);
      const seeds = join(peers.map((peer) => this.key(peer, stage)));
      const escrowKey = await cipher.derive(secret, "escrow");
      parts.push(await cipher.seal(escrowKey, new Uint8Array(12), seeds, label), ...boxes);
    }
    return parts;
  }

  private async upload(update?: Update): Promise<Bytes[]> {
    const { context, state, reader, step, me } = this;
    const first = Number(step === updateStep(context));
    reader.integer(1, first, first);
    let { values, weight } = (!first && state.update) || this.takeUpdate(update);
    const active = reader.flags(context.graph.clients);
    const scale = step === Step.Probe ? probeScale(context.length) : this.readScale();
    if (step === Step.Probe) [values, weight] = [probe(values, weight), 1];
    const peers = this.holders.filter((peer) => active[peer] && peer !== me);
    insist(
      peers.every((peer) => state.pairKeys.has(peer)),
      Guard.UNKNOWN_PEER,
    );

    const told = [context.id, integer(step, 1), bitmap(active), packScale(scale)];
    const view = await cipher.digest("view", told);
    // The self seed's shares open only under this view, so a client that was lied to stays masked
    // whatever the others are told.
    const { secret, ownShare, boxes } = await this.deal(peers, stageOf(step), view);
    Object.assign(state, { active, view, ownShare, uploaded: step });
    const lanes = await encode(values, weight, scale, context.graph.clients, context.id);
    await lanes.mask(await cipher.derive(secret, "mask", [view]), 1);
    for (const peer of peers) {
      const key = await cipher.derive(this.key(peer, stageOf(step)), "mask", [view]);
      await lanes.mask(key, Math.sign(peer - me));
    }
    return [await cipher.derive(secret, "commitment", [view]), ...boxes, lanes.toBytes()];
  }

  private readScale(): Scale {
    const [given, announced] = [this.reader.scale(this.context.length), this.context.scale];
    insist(given, "the request holds no scale");
    insist(!announced || same(packScale(announced), packScale(given)), Guard.SCALE);
    return given;
  }

  private takeUpdate(update?: Update): Update {
    insist(update, "the request needs an update, and came without the means to make one");
    insist(same(update.digest, this.context.digest), Guard.MODEL);
    insist(update.values.length === this.context.length, "the update is not of the announced size");
    insist(update.values.every(Number.isFinite), Guard.FINITE);
    insist(update.weight >= 1 && update.weight <= MAX_WEIGHT, "the weight is not from 1 to 2**33");
    if (this.step === Step.Probe) this.state.update = update;
    return update;
  }

  /** Returns the survivors, and what the committee signs for them. */
  private async readSurvivors(): Promise<{ survivors: boolean[]; statement: Bytes }> {
    const { graph, limits, ring } = this.context;
    const survivors = this.reader.flags(graph.clients);
    const wereActive = survivors.every((survives, i) => !survives || this.state.active[i]);
    insist(survivors[this.me] && wereActive, Guard.SUBSET);
    const names = ring.filter((_, position) => survivors[position]);
    insist(names.length >= limits.fewest, Guard.SURVIVORS);
    insist(keepsGroupsWhole(this.context, survivors), Guard.BROKEN_GROUP);
    insist(staysConnected(graph, survivors, limits), Guard.CONNECTED);
    this.summed = await hashNames(names);
    if (stageOf(this.step) === 0) this.state.update = undefined;
    const list = await cipher.digest("survivors", [this.state.view, bitmap(survivors)]);
    return { survivors, statement: cipher.labelled("confirm", [list]) };
  }

  /** Opens one share for each active holder: of its self seed, or else of its recovery key. */
  private async releaseShares(): Promise<Bytes[]> {
    const { state, reader } = this;
    const { committee, quorum } = this.context.graph;
    const { survivors, statement } = await this.readSurvivors();
    const signers = reader.flags(committee).flatMap((signed, position) => (signed ? position : []));
    insist(signers.length >= quorum, Guard.SIGNERS);
    await this.checkKeys();
    for (const signer of signers) {
      insist(await this.isSigned(signer, reader.take(SIGNATURE_BYTES), statement), Guard.SIGNATURE);
    }
    const stage = stageOf(this.step);
    const recovery = await this.recoveryLabel(stage);
    const shares: Bytes[] = [];
    for (const owner of this.holders.filter((holder) => state.active[holder])) {
      if (owner === this.me) {
        shares.push(state.ownShare);
        continue;
      }
      const nonce = cipher.nonce(owner, survivors[owner] ? state.uploaded : Step.Shares, stage);
      const [box, label] = [reader.take(BOX_BYTES), survivors[owner] ? state.view : recovery];
      const share = await cipher.unseal(this.key(owner, CHANNEL), nonce, box, label);
      insist(share, Guard.SHARE);
      shares.push(share);
    }
    return shares;
  }

  /** Returns a new secret, this client's share of it, and a sealed share for each peer. */
  private async deal(peers: number[], stage: number, label: Bytes) {
    const { secret, shares } = deal(this.holders.length, this.context.graph.threshold);
    const shareOf = (holder: number) => shares[this.holders.indexOf(holder)];
    const nonce = cipher.nonce(this.me, this.step, stage);
    const boxes = await Promise.all(
      peers.map((peer) => cipher.seal(this.key(peer, CHANNEL), nonce, shareOf(peer), label)),
    );
    return { secret, ownShare: shareOf(this.me), boxes };
  }

  private keyStatement(position: number, publicKey: Bytes): Bytes {
    return cipher.labelled("key", [this.context.id, integer(position), publicKey]);
  }

  private recoveryLabel(stage: number): Promise<Bytes> {
    return cipher.digest("recovery", [this.context.id, integer(stage, 1)]);
  }

  /** Call it in each step that reads the roster, which may change between two of them. */
  private async checkKeys(): Promise<void> {
    const { cohort, keys } = this.context;
    const own = cohort.map((name) => this.client.roster.get(name) ?? new Uint8Array(KEY_BYTES));
    insist(same(keys, await cipher.digest("keys", own)), Guard.KEYS);
  }

  private isSigned(position: number, signature: Bytes, statement: Bytes): Promise<boolean> {
    const publicKey = this.client.roster.get(this.context.ring[position]) ?? NOTHING;
    return cipher.isSigned(publicKey, signature, statement);
  }

  private key(peer: number, which: number): Bytes {
    const keys = this.state.pairKeys.get(peer);
    insist(keys, Guard.UNKNOWN_PEER);
    return keys.subarray(which * KEY_BYTES, (which + 1) * KEY_BYTES);
  }
}
