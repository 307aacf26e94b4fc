/** The phone's answers to a run, with the checks of a Python site. A message can only ask. */

import { type Bytes, fromHex, fromUtf8, hex, NOTHING, same, utf8 } from "../bytes.ts";
import type { Recipe } from "../learn/recipe.ts";
import type { Start } from "../learn/trainer.ts";
import { awaitingUpdate, type Client, respond, type State, type Update } from "../secagg/client.ts";
import type { Context } from "../secagg/context.ts";
import type { Values } from "../secagg/encoding.ts";
import { Guard, insist, Refusal } from "../secagg/errors.ts";
import { VERSION } from "../secagg/wire.ts";
import type { Shelf } from "../store.ts";
import { type Assignment, Check, digestOf, labelAfter, startsAlike, vet } from "./assignment.ts";
import type { Parcel } from "./frames.ts";
import { amendMembership, type Membership, meet, membershipIn } from "./membership.ts";
import { type Briefing, checkBriefing, membersOf, policyOf, type Terms, TOO_FEW } from "./terms.ts";

const LARGEST_VALUE = 1e6; // far beyond any sound weight, loss or statistic
const DIVERGED = "its training diverged (NaN or huge values)";

/** What stays the same from round to round. */
export interface Course {
  name: string;
  recipe: Recipe;
  classes: string[];
  synthetic?: Bytes;
}

export interface Lesson {
  course: Course;
  round: number;
  starts: Record<string, Start>;
}

export interface Trained {
  outcomes: Record<string, { update: Values; memory: Float32Array | null }>;
  weight: number;
}

/** The only way to the owner's recordings. Both calls say so if there are too few. */
export interface Learner {
  /** The synthetic windows that it mixes in. */
  synthetic?: Bytes;
  prepare(): Promise<boolean>;
  train(round: number, starts: Record<string, Start>): Promise<Trained | null>;
}

/** `summed` is set once the phone's part in a round is done. */
interface Answer {
  reply: Parcel;
  refusal: string;
  summed: boolean;
}

/** What a strategy remembers of a member, by label. */
type Memories = Map<string, Float32Array>;

const under = (prefix: string, { blobs }: Parcel) =>
  new Map(
    [...blobs]
      .filter(([name]) => name.startsWith(prefix))
      .map(([name, blob]) => [name.slice(prefix.length), blob]),
  );

function unpackModel(model: Bytes): Omit<Start, "memory"> {
  const count = new DataView(model.buffer, model.byteOffset).getUint32(0, true);
  const values = new Float32Array(model.slice(4).buffer);
  return { weights: values.slice(0, count), shared: values.slice(count) };
}

export class Participant {
  private readonly states = new Map<string, State | undefined>();
  private readonly diverged = new Map<string, number>();

  /** `onFault` hears what the coordinator is not told: an error's text may name a recording. */
  constructor(
    private readonly kept: Shelf,
    private terms: Terms,
    private readonly onFault: (error: unknown) => void,
  ) {}

  /** Answers a briefing with all that a coordinator learns about the phone. */
  async introduce(body: Bytes, learner: Learner): Promise<Answer> {
    const { invitation, identity } = await this.membership();
    let refusal = "";
    try {
      const briefing: Briefing = JSON.parse(fromUtf8(body));
      checkBriefing(briefing, invitation.run, this.terms);
      const { terms, roster } = briefing;
      await amendMembership(this.kept, (now) => ({ terms, ...meet(now, roster) }));
      this.terms = terms;
      const [stranger] = (await this.membership()).strangers.keys();
      insist(!stranger, `it has not pinned the key of ${stranger}`);
      insist(await learner.prepare(), TOO_FEW);
    } catch (error) {
      refusal = this.reasonFor(error);
    }
    const policy = policyOf(this.terms, await this.membership());
    const own = {
      name: invitation.name,
      public_key: hex(identity.publicKey),
      members: membersOf(this.terms),
      protocol: VERSION,
      min_cohort: policy.smallestCohort(),
      colluding: policy.colluding,
      security_bits: policy.securityBits,
      exclusive: policy.exclusive,
      takes_synthetic: Boolean(this.terms.recipe.synthetic_share),
      refusal,
    };
    const blobs = new Map([["body", utf8(JSON.stringify(own))]]);
    return { reply: { fields: {}, blobs }, refusal, summed: false };
  }

  /** Answers one step of each member's exchange. */
  async answer(request: Parcel, learner: Learner): Promise<Answer> {
    const [steps, client] = [under("step/", request), await this.client()];
    const [blobs, refusals] = [new Map<string, Bytes>(), new Map<string, string>()];
    const updates = await this.makeUpdates(request, client, learner).catch((error) => {
      const reason = this.reasonFor(error);
      for (const member of steps.keys()) refusals.set(member, reason);
    });
    let summed = 0;
    for (const [member, step] of updates ? steps : []) {
      try {
        insist(membersOf(this.terms).includes(member), "it does not train that member");
        const [saved, update] = [this.states.get(member), updates?.get(member)];
        const isSound = update?.values.every((value) => Math.abs(value) < LARGEST_VALUE) ?? true;
        if (!isSound && !this.terms.recipe.epsilon) {
          this.diverged.set(member, saved?.context.round ?? 0);
          throw new Refusal(DIVERGED);
        }
        const { reply, state } = await respond(client, step, saved, update);
        this.states.set(member, state);
        blobs.set(`step/${member}`, reply);
        if (saved && !state) summed = saved.context.round;
      } catch (error) {
        refusals.set(member, this.reasonFor(error));
      }
    }
    if (summed) {
      await amendMembership(this.kept, ({ lastRound, roundsHelped }) => ({
        lastRound: summed,
        roundsHelped: roundsHelped + Number(summed !== lastRound),
      }));
    }
    const remembered = [...(updates ?? [])].flatMap(([m, each]) => (each.remembered ? m : []));
    const reply: Parcel = { fields: { refusals: Object.fromEntries(refusals), remembered }, blobs };
    return { reply, refusal: [...refusals.values()][0] ?? "", summed: summed > 0 };
  }

  /** Touches the data only inside an exchange. Even a refusal says something about it. */
  private async makeUpdates(request: Parcel, client: Client, learner: Learner) {
    const updates = new Map<string, Update & { remembered: boolean }>();
    const sent = request.blobs.get("task");
    if (!sent) return updates;
    const assignment: Assignment = JSON.parse(fromUtf8(sent));
    const received = { models: under("model/", request), synthetic: learner.synthetic };
    const labels = await vet(assignment, client.name, this.terms, received);

    const [starts, digests] = [{} as Record<string, Start>, new Map<string, Bytes>()];
    for (const [member, since] of labels) {
      const step = request.blobs.get(`step/${member}`);
      const told = step && (await awaitingUpdate(step, this.states.get(member)));
      if (told) {
        insist(this.diverged.get(member) !== assignment.round, DIVERGED);
        this.checkExchange(told, member, assignment.round, await digestOf(sent, member));
        insist(startsAlike(assignment, client.name, told, client.policy), Check.HISTORY);
        digests.set(member, told.digest);
      }
      const memory = since ? await this.recall(member, since) : null;
      starts[member] = { ...unpackModel(received.models.get(member) ?? NOTHING), memory };
    }
    insist(digests.size, Guard.MODEL);

    if (this.terms.recipe.epsilon) await this.spend();
    const trained = await learner.train(assignment.round, starts);
    insist(trained, TOO_FEW);
    for (const [member, digest] of digests) {
      const [{ update, memory }, since] = [trained.outcomes[member], labels.get(member) ?? ""];
      if (memory) await this.remember(member, await labelAfter(digest, since), since, memory);
      updates.set(member, { values: update, weight: trained.weight, digest, remembered: !!memory });
    }
    return updates;
  }

  private checkExchange(told: Context, member: string, round: number, digest: Bytes): void {
    // The ledger's limits go by member and round, so a server may not rename them.
    insist(told.member === member && told.round === round, Guard.MODEL);
    insist(same(told.digest, digest), Guard.MODEL);
    // A coarser scale would round each share of the noise by itself.
    const isWhole = told.scale?.laneBytes === 4 && !told.scale.exponents.some(Boolean);
    insist(isWhole || !this.terms.recipe.epsilon, Check.SCALE);
  }

  /** Counts one noised release before it is made, or refuses it. */
  private spend() {
    return this.kept.change<number>(`releases ${this.terms.run}`, (releases = 0) => {
      insist(releases < this.terms.recipe.rounds, "it has spent the run's privacy budget");
      return releases + 1;
    });
  }

  private async recall(member: string, since: string): Promise<Float32Array> {
    const memory = (await this.kept.get<Memories>(this.memoryKey(member)))?.get(since);
    insist(memory, Check.MEMORY);
    return memory;
  }

  /** Keeps the memory of the last round that counted as well, since a drop-out undoes this one. */
  private remember(member: string, label: string, since: string, memory: Float32Array) {
    return this.kept.change<Memories>(this.memoryKey(member), (memories = new Map()) =>
      new Map([...memories].filter(([each]) => each === since)).set(label, memory),
    );
  }

  private memoryKey(member: string): string {
    return `memory ${this.terms.run} ${member}`;
  }

  private async membership(): Promise<Membership> {
    const membership = await membershipIn(this.kept);
    insist(membership?.stage === "training", "its owner has stopped it");
    return membership;
  }

  private async client(): Promise<Client> {
    const membership = await this.membership();
    const { invitation, identity, roster } = membership;
    return {
      name: invitation.name,
      signingKey: identity.privateKey,
      roster: new Map([...roster].map(([name, key]) => [name, fromHex(key)])),
      policy: policyOf(this.terms, membership),
      ledger: (key, change) => this.kept.change(`ledger ${key}`, change),
    };
  }

  private reasonFor(error: unknown): string {
    if (error instanceof Refusal) return error.message;
    this.onFault(error);
    return "it failed; its own screen says why";
  }
}
