/** Runs the page's numerical code on what tests/phone/numerics.py sends: a JSON call a line. */

import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import * as tf from "@tensorflow/tfjs-core";
import { classify } from "../../src/ecg/classify.ts";
import { InputError } from "../../src/ecg/errors.ts";
import { rhythmFeatures } from "../../src/ecg/features.ts";
import { cleanWindow, DEFAULT_FILTERS, forDisplay } from "../../src/ecg/filters.ts";
import { readRecording } from "../../src/ecg/read.ts";
import { scalogram } from "../../src/ecg/scalogram.ts";
import { measureSigns } from "../../src/ecg/signs.ts";
import { trainingWindows } from "../../src/ecg/windows.ts";
import { startBackend } from "../../src/learn/backend.ts";
import { loadModel } from "../../src/learn/model.ts";
import { Random } from "../../src/learn/random.ts";
import { FINDINGS, rowOf } from "../../src/learn/tasks.ts";
import { type Start, Trainer, type TrainerOptions } from "../../src/learn/trainer.ts";

const ARRAYS = { uint8: Uint8Array, float32: Float32Array, float64: Float64Array };

function revive(_: string, value: { dtype?: keyof typeof ARRAYS; base64: string } | null): unknown {
  return value?.dtype
    ? new ARRAYS[value.dtype](new Uint8Array(Buffer.from(value.base64, "base64")).buffer)
    : value;
}

function replace(_: string, value: unknown): unknown {
  if (!(value instanceof Float32Array)) return value;
  return { base64: Buffer.from(value.slice().buffer).toString("base64") };
}

/** The stream that `Draws` gives the Python side, so that both draw the same batches and noise. */
function sharedDraws(): Random {
  let state = 20_240_101;
  return new Random(() => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  });
}

type Starts = Record<string, Start>;

const CALLS = {
  cleanWindow,
  forDisplay,
  measureSigns,
  rhythmFeatures,
  scalogram,
  trainingWindows,
  defaultFilters: () => DEFAULT_FILTERS,
  labelRows: () => Object.fromEntries(FINDINGS.map((label) => [label, rowOf(label)])),
  tensorsHeld: () => tf.memory().numTensors,
  read: (path: string, fsHz?: number) => readRecording(readFileSync(path), fsHz),
  predict: (model: Uint8Array, windows: Float32Array[]) => loadModel(model).predict(windows),
  classify: (model: Uint8Array, signal: Float32Array, fsHz: number) =>
    classify(loadModel(model), signal, fsHz),
  classifyFile(model: Uint8Array, path: string, givenHz?: number) {
    const { signal, fsHz } = readRecording(readFileSync(path), givenHz);
    return classify(loadModel(model), signal, fsHz);
  },
  trainOnSharedDraws: (options: TrainerOptions, round: number, starts: Starts) =>
    new Trainer({ ...options, randomFrom: sharedDraws }).train(round, starts),
  train: (options: TrainerOptions, round: number, starts: Starts) =>
    new Trainer(options).train(round, starts),
  /** Stop a round after one step, then do it again with a pause after each. */
  async trainAfterStopping(options: TrainerOptions, round: number, starts: Starts) {
    const trainer = new Trainer(options);
    const stopped = await trainer.train(round, starts, () => Promise.reject("left")).catch(String);
    const progress: number[][] = [];
    const outcomes = await trainer.train(round, starts, (...step) => {
      progress.push(step);
      return new Promise((resume) => setTimeout(resume, 1));
    });
    return { stopped, progress, outcomes };
  },
};

async function serve(): Promise<void> {
  await startBackend(process.argv[2]);
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, ...given]: [keyof typeof CALLS, ...unknown[]] = JSON.parse(line, revive);
    try {
      console.log(
        JSON.stringify({ result: await Reflect.apply(CALLS[name], null, given) }, replace),
      );
    } catch (error) {
      const { constructor: kind, message, stack } = error as Error;
      console.log(
        JSON.stringify(
          error instanceof InputError ? { refusal: `${kind.name}: ${message}` } : { crash: stack },
        ),
      );
    }
  }
}

serve();
