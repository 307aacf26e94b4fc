/** Taking part in a run: staying connected, and working on the one open message. */

import { NOTHING, utf8 } from "../bytes.ts";
import { InputError } from "../ecg/errors.ts";
import { work } from "../engine.ts";
import { REPLY_S, rungFor, until } from "../privacy/pace.ts";
import { forgetMemories, kept, keptModel } from "../store.ts";
import type { Parcel } from "./frames.ts";
import { Denied, Gateway, SeatLost, Unreachable } from "./gateway.ts";
import { amendMembership, type Membership } from "./membership.ts";
import { fetchModel } from "./model.ts";
import { type Course, type Learner, Participant } from "./participant.ts";
import { shortfall, type Terms } from "./terms.ts";

const LONGEST_RETRY_MS = 8000;
const MODEL_EVERY_MS = 300_000; // spares a data plan; opening a recording fetches it sooner

export type Activity =
  | { doing: "preparing" | "waiting" | "offline" }
  | { doing: "masking"; round: number }
  | { doing: "training"; round: number; done: number; total: number }
  | { doing: "standing by" | "stopped"; reason: string };

export interface Observer {
  onActivity(activity: Activity): void;
  /** Something that the phone keeps has changed. */
  onChange(): void;
}

/** Returns after `ms`, or as soon as the signal or the screen comes back. */
function rest(ms: number, signal: AbortSignal): Promise<void> {
  const over = new AbortController();
  return new Promise<void>((resolve) => {
    const [wake, until] = [() => resolve(), { signal: over.signal }];
    setTimeout(wake, ms);
    addEventListener("online", wake, until);
    document.addEventListener("visibilitychange", wake, until);
    signal.addEventListener("abort", wake, until);
  }).finally(() => over.abort());
}

export class Session {
  private readonly ending = new AbortController();
  private readonly participant: Participant;
  private readonly course: Course;
  private activity: Activity = { doing: "preparing" };
  private seat = 0;
  private fault = "";
  private modelAt = Date.now();

  constructor(
    private readonly membership: Membership,
    terms: Terms,
    private readonly observer: Observer,
  ) {
    this.course = {
      name: membership.invitation.name,
      recipe: terms.recipe,
      classes: terms.classes,
    };
    this.participant = new Participant(kept, terms, (error) => {
      this.fault = error instanceof Error ? error.message : String(error);
    });
  }

  /** Takes part until `stop`, the end of the run, or a refusal by the coordinator. */
  async run(): Promise<void> {
    const { signal } = this.ending;
    try {
      this.show({ doing: "preparing" });
      if (this.course.recipe.synthetic_share) {
        this.course.synthetic = await this.persist(signal, (gateway) => gateway.synthetic());
      }
      await this.prepare(signal); // now, so that no round's deadline covers it
      for (;;) {
        this.seat = await this.persist(signal, (gateway) => gateway.attend());
        this.show({ doing: "waiting" });
        await this.listen(this.seat);
        await rest(500, signal);
      }
    } catch (error) {
      if (!signal.aborted) this.fail(error);
    }
  }

  /** Tells the coordinator if it can, so that nobody waits. The round goes on without the phone. */
  stop(): void {
    this.ending.abort();
    if (this.seat) new Gateway(this.membership).pause(this.seat).catch(() => {});
    this.seat = 0;
  }

  /** Keeps asking, which shows that the phone is here, while it works. Returns if it is too late. */
  private async listen(seat: number): Promise<void> {
    let [seen, working, current] = [0, Promise.resolve(), new AbortController()];
    try {
      for (;;) {
        const number = await this.persist(this.ending.signal, (g) => g.wait(seat, seen));
        if (number === seen) continue;
        current.abort(); // the run has moved on
        [seen, current] = [number, new AbortController()];
        const signal = AbortSignal.any([current.signal, this.ending.signal]);
        working = working
          .then(() => this.handle(seat, number, signal))
          .catch((error) => {
            if (!signal.aborted && !(error instanceof SeatLost)) this.fail(error);
          });
      }
    } catch (error) {
      if (!(error instanceof SeatLost)) throw error;
    } finally {
      current.abort();
      await working;
    }
  }

  private async handle(seat: number, number: number, signal: AbortSignal): Promise<void> {
    const request = await this.persist(signal, (gateway) => gateway.take(seat, number));
    if (!request) return;
    const send = (reply: Parcel) => this.persist(signal, (g) => g.reply(seat, number, reply));
    if (request.fields.kind === "model") return this.finish(send, signal);

    const [learner, round] = [this.learner(signal), Number(request.fields.round)];
    this.fault = "";
    if (round) this.show({ doing: "masking", round });
    const { reply, refusal, summed } =
      request.fields.kind === "briefing"
        ? await this.participant.introduce(request.blobs.get("body") ?? NOTHING, learner)
        : await this.participant.answer(request, learner);
    signal.throwIfAborted();
    if (refusal) this.show({ doing: "standing by", reason: this.fault || refusal });
    else this.show(round && !summed ? { doing: "masking", round } : { doing: "waiting" });
    if (summed || !round) this.observer.onChange();
    await send(reply);
    if (request.blobs.has("task")) void this.refreshModel();
  }

  private learner(signal: AbortSignal): Learner {
    const { course } = this;
    return {
      synthetic: course.synthetic,
      prepare: () => this.prepare(signal),
      train: async (round, starts) => {
        const onStep = (done: number, total: number) =>
          this.show({ doing: "training", round, done, total });
        onStep(0, 1);
        const began = performance.now();
        try {
          return await work("train", { course, round, starts }, { signal, onStep });
        } finally {
          await this.holdBack(began, "training");
        }
      },
    };
  }

  /** Tells whether there is enough to train on. Only the owner hears how much is missing. */
  private async prepare(signal: AbortSignal): Promise<boolean> {
    const began = performance.now();
    const { stock, isNew } = await work("prepare", this.course, { signal });
    this.fault = shortfall(stock, this.course.recipe);
    if (isNew && !this.fault) await this.holdBack(began, "preparing");
    return !this.fault;
  }

  /** In a private run, waits out a time that the data does not decide. No message cuts it short. */
  private async holdBack(began: number, kind: "preparing" | "training"): Promise<void> {
    if (!this.course.recipe.epsilon) return;
    const elapsedS = (performance.now() - began) / 1000;
    let seconds = REPLY_S;
    await kept.change<number>(`pace ${this.membership.invitation.run} ${kind}`, (saved) => {
      seconds = rungFor(elapsedS, saved ?? REPLY_S);
      return seconds;
    });
    await until(began, seconds, this.ending.signal);
  }

  private async finish(send: (reply: Parcel) => Promise<unknown>, signal: AbortSignal) {
    const { run } = this.membership.invitation;
    await this.persist(signal, (gateway) => fetchModel(gateway, run)).catch((error) => {
      // A run may have members that a phone cannot classify with, and it is over all the same.
      if (!(error instanceof Denied || error instanceof InputError)) throw error;
    });
    await amendMembership(kept, () => ({ stage: "finished" }));
    await forgetMemories();
    // The coordinator exits once all have answered, so its acknowledgement may never come.
    const sent = send({ fields: {}, blobs: new Map([["body", utf8("kept")]]) }).catch(() => {});
    await Promise.race([sent, rest(LONGEST_RETRY_MS, signal)]);
    this.seat = 0;
    this.ending.abort();
    this.observer.onChange();
  }

  /** Keeps a recent model for use offline. Training does not depend on it. */
  private async refreshModel(): Promise<void> {
    const { run } = this.membership.invitation;
    try {
      if ((await keptModel())?.run === run && Date.now() - this.modelAt < MODEL_EVERY_MS) return;
      this.modelAt = Date.now();
      await fetchModel(new Gateway(this.membership, this.ending.signal), run);
      this.observer.onChange();
    } catch {
      // The next round tries again.
    }
  }

  /** Repeats a call until it gets through. The coordinator takes each twice without harm. */
  private async persist<T>(signal: AbortSignal, call: (gateway: Gateway) => Promise<T>) {
    for (let pause = 500; ; pause = Math.min(2 * pause, LONGEST_RETRY_MS)) {
      signal.throwIfAborted();
      try {
        const result = await call(new Gateway(this.membership, signal));
        if (pause > 500) this.show(this.activity);
        return result;
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
        this.observer.onActivity({ doing: "offline" });
        await rest(pause, signal);
      }
    }
  }

  private fail(error: unknown): void {
    this.show({ doing: "stopped", reason: error instanceof Error ? error.message : String(error) });
    this.stop();
  }

  private show(activity: Activity): void {
    this.activity = activity;
    if (!this.ending.signal.aborted) this.observer.onActivity(activity);
  }
}
