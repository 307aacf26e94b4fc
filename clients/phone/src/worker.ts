/** All the arithmetic, off the page's thread. It makes no call to a coordinator. */

import { BUILTIN, fetchBuiltin } from "./builtin.ts";
import { type Bytes, bytesOf, hex, sha256 } from "./bytes.ts";
import { classify } from "./ecg/classify.ts";
import { InputError, RateNeeded } from "./ecg/errors.ts";
import { DEFAULT_FILTERS, forDisplay } from "./ecg/filters.ts";
import { readRecording } from "./ecg/read.ts";
import { trainingWindows } from "./ecg/windows.ts";
import type { Course, Lesson, Trained } from "./federation/participant.ts";
import { type Stock, shortfall } from "./federation/terms.ts";
import { startBackend } from "./learn/backend.ts";
import { loadModel } from "./learn/model.ts";
import { Trainer } from "./learn/trainer.ts";
import { messageOf } from "./page/words.ts";
import { mechanismOf, release } from "./privacy/mechanism.ts";
import { type Entry, keptModel, recordings, trainedOn } from "./store.ts";

type OnStep = (done: number, total: number) => Promise<void>;

const SHORTEST_S = 10;

let backend: Promise<void> | undefined;
let prepared: { key: string; stock: Stock; trainer?: Trainer } | undefined;

function ready(): Promise<void> {
  backend ??= startBackend(new URL(".", location.href).href);
  return backend;
}

async function signalOf(entry: Entry): Promise<Float32Array> {
  const signal = await recordings.signal(entry.id);
  if (!signal) throw new InputError("The recording has been deleted.");
  return signal;
}

/** Returns a trainer on the recordings as they are labelled now, if any is, and what they hold. */
async function trainerFor({ name, recipe, classes, synthetic }: Course) {
  await ready();
  const chosen = trainedOn(await recordings.list(), classes);
  const key = JSON.stringify([name, recipe, chosen.map(({ id, label }) => [id, label])]);
  if (prepared?.key === key) return prepared;
  prepared = undefined;
  const [windows, labels]: [Float32Array[], number[]] = [[], []];
  for (const entry of chosen) {
    for (const window of trainingWindows(await signalOf(entry), entry.fsHz, recipe.filters)) {
      windows.push(window);
      labels.push(classes.indexOf(entry.label ?? ""));
    }
  }
  const trainer = windows.length
    ? new Trainer({ name, windows, labels, classes: classes.length, recipe, synthetic })
    : undefined;
  const hashes = await Promise.all(windows.map((window) => sha256(bytesOf(window.slice()))));
  const stock = {
    recordings: chosen.length,
    windows: new Set(hashes.map(hex)).size,
    ownShare: trainer?.sampler.ownShare ?? 0,
  };
  prepared = { key, stock, trainer };
  return prepared;
}

const jobs = {
  /** Keeps a file's recording, and returns its ID, or null if the history already has it. */
  async add({ file, fsHz }: { file: File; fsHz?: number }): Promise<string | null> {
    const { signal, ...found } = readRecording(new Uint8Array(await file.arrayBuffer()), fsHz);
    const seconds = signal.length / found.fsHz;
    if (seconds < SHORTEST_S) {
      const length = Math.floor(10 * seconds) / 10;
      throw new InputError(`It lasts ${length} s, and a recording needs ${SHORTEST_S} s or more.`);
    }
    const id = hex(await sha256(bytesOf(signal.slice())));
    if (await recordings.signal(id)) return null;
    const windows = trainingWindows(signal, found.fsHz, DEFAULT_FILTERS).length;
    const recordedAt = found.recordedAt ?? file.lastModified;
    const entry = { ...found, id, name: file.name, recordedAt, seconds, windows, label: null };
    await recordings.add(entry, signal);
    return id;
  },

  async trace(entry: Entry): Promise<Float32Array> {
    return forDisplay(await signalOf(entry), entry.fsHz);
  },

  async checkModel(packed: Bytes): Promise<void> {
    loadModel(packed);
  },

  /** Gives an entry the verdict of the run's model, or else of the built-in one. */
  async classify(entry: Entry): Promise<void> {
    const model = (await keptModel()) ?? { ...BUILTIN, packed: await fetchBuiltin() };
    await ready();
    const found = classify(loadModel(model.packed), await signalOf(entry), entry.fsHz);
    await recordings.amend(entry.id, { verdict: { run: model.run, round: model.round, found } });
  },

  /** Lets go of the windows held for training, as a deleted recording's must not linger. */
  async forget(_: undefined): Promise<void> {
    prepared = undefined;
  },

  /** Returns what there is to train on, and whether it had to be made ready. */
  async prepare(course: Course): Promise<{ stock: Stock; isNew: boolean }> {
    const before = prepared;
    const now = await trainerFor(course);
    return { stock: now.stock, isNew: now !== before };
  },

  /** Under differential privacy, only clipped and noised changes leave this worker. */
  async train({ course, round, starts }: Lesson, onStep: OnStep): Promise<Trained | null> {
    const { trainer, stock } = await trainerFor(course);
    if (!trainer || shortfall(stock, course.recipe)) return null;
    const outcomes = await trainer.train(round, starts, onStep);
    const mechanism = mechanismOf(course.recipe);
    if (!mechanism) return { outcomes, weight: trainer.windowCount };
    const members = Object.keys(outcomes);
    const changes = members.map((member) => outcomes[member].update);
    const noised = release(changes, mechanism).map((update) => ({ update, memory: null }));
    return { outcomes: Object.fromEntries(members.map((m, i) => [m, noised[i]])), weight: 1 };
  },
};

export type Jobs = typeof jobs;
export type Order = { id: number; job: keyof Jobs; input: unknown } | { id: number; job: "cancel" };
export type Report = { id: number } & (
  | { output: unknown }
  | { progress: [number, number] }
  | { failure: string; kind: "rate" | "input" | "fault" }
);

const report = (message: Report) => postMessage(message);
const wanted = new Set<number>();

addEventListener("message", async ({ data: order }: MessageEvent<Order>) => {
  const { id } = order;
  if (order.job === "cancel") return void wanted.delete(id);
  const onStep: OnStep = async (done, total) => {
    report({ id, progress: [done, total] });
    await new Promise((resume) => setTimeout(resume)); // lets a cancellation in
    if (!wanted.has(id)) throw new Error("cancelled");
  };
  wanted.add(id);
  try {
    report({ id, output: await jobs[order.job](order.input as never, onStep) });
  } catch (error) {
    const kind =
      error instanceof RateNeeded ? "rate" : error instanceof InputError ? "input" : "fault";
    report({ id, kind, failure: messageOf(error) });
  }
  wanted.delete(id);
});
