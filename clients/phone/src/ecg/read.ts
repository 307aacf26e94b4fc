/**
 * Reading one lead from delimited text: an Apple Watch's export, a Polar logger's, or plain CSV.
 *
 * It takes lead II, else lead I, else the one column that can be the ECG, and asks for a rate that
 * the file does not settle. The limits are 30 MB, 2 million samples, 64 columns, and 50 to 20,000
 * Hz. It refuses EDF, WFDB, PDF, archives, and files with a whole recording in one row.
 */

import { max, min, roundTo, sum, swing } from "./arrays.ts";
import { InputError, RateNeeded } from "./errors.ts";
import { isoTime } from "./text/cells.ts";
import { chooseClock, chooseSignal, direction, isCounter } from "./text/columns.ts";
import { decodeLines } from "./text/decode.ts";
import { millivoltsIn, saysTime, secondsIn } from "./text/names.ts";
import { ratesAmong, readFacts } from "./text/preamble.ts";
import { type Column, NO_SAMPLES, readTable } from "./text/table.ts";
import { RATE_TOLERANCE, readTimeline, type Timeline } from "./text/timeline.ts";

export const MAX_FILE_BYTES = 30_000_000;
const MAX_SAMPLES = 2_000_000;
const [MIN_FS_HZ, MAX_FS_HZ] = [50, 20_000];
// Seconds to nanoseconds, and a spreadsheet's days. Only one of them can give a rate in the limits.
const UNSTATED_UNITS_S = [1, 1e-3, 1e-6, 1e-9, 86_400];
const LARGEST_OFFSET = 1000; // times the swing; it takes ten of float32's 24 bits
const ENTER_RATE = "Enter the recorder's rate in Hz.";

export interface Recording {
  /** In millivolts if `calibrated`, with NaN where samples are missing. */
  signal: Float32Array;
  fsHz: number;
  calibrated: boolean;
  /** The device's own classification, where it is one of the classes. */
  deviceLabel: string | null;
  /** Milliseconds since 1970, if the file says. */
  recordedAt: number | null;
}

function checkSamples(count: number): void {
  if (count <= MAX_SAMPLES) return;
  throw new InputError(
    `The recording, with any gaps, is over the limit of ${MAX_SAMPLES / 1e6} million samples. Split it.`,
  );
}

function timedRate(clock: Column, { step, fault }: Timeline, rows: number): number | undefined {
  if (isCounter(clock)) return undefined;
  if (fault)
    throw new RateNeeded(
      `The time column ${fault}. To take the rows as evenly spaced, enter the rate in Hz.`,
    );
  const fits = (unitS: number) =>
    1 / (step * unitS) >= 0.999 * MIN_FS_HZ && 1 / (step * unitS) <= MAX_FS_HZ / 4;
  const unitS = clock.isClock ? 1 : (secondsIn(clock.name) ?? UNSTATED_UNITS_S.find(fits));
  if (!unitS || !(step > 0)) return undefined;
  const rateHz = 1 / (step * unitS);
  // A whole number is the true rate if it moves no sample by as much as half a step.
  return roundTo(rateHz, Math.abs(Math.round(rateHz) / rateHz - 1) * rows < 0.5 ? 0 : 4);
}

/** Return the rate from the header or the time column, if they agree. It is never guessed. */
function settleRate(statedHz: number[], timedHz?: number): number {
  if (statedHz.length > 1) {
    throw new RateNeeded(
      `The header gives rates of ${statedHz.slice(0, 4).join(" and ")} Hz. ${ENTER_RATE}`,
    );
  }
  if (statedHz[0] && timedHz && Math.abs(timedHz / statedHz[0] - 1) > RATE_TOLERANCE) {
    throw new RateNeeded(
      `The header gives ${statedHz[0]} Hz but the time column gives ${timedHz} Hz. ${ENTER_RATE}`,
    );
  }
  const fsHz = statedHz[0] ?? timedHz;
  if (fsHz === undefined)
    throw new RateNeeded(`The sampling rate is not in the file. ${ENTER_RATE}`);
  return fsHz;
}

function openGaps(values: Float64Array, gaps: Map<number, number>): Float64Array {
  const length = values.length + sum([...gaps.values()]);
  checkSamples(length);
  const opened = new Float64Array(length).fill(Number.NaN);
  let shift = 0;
  for (let row = 0; row < values.length; row++) {
    shift += gaps.get(row) ?? 0;
    opened[row + shift] = values[row];
  }
  return opened;
}

/** Return the samples in order of time with their gaps opened, and how to find their rate. */
function placeInTime(
  values: Float64Array,
  clock?: Column,
): [Float64Array, () => number | undefined] {
  if (!clock) return [values, () => undefined];
  const [times, sign] = [clock.load(), direction(clock)];
  const isRow = (_: number, i: number) => Number.isFinite(values[i]) || Number.isFinite(times[i]);
  const rows = values.filter(isRow);
  const timeline = readTimeline(
    times.filter(isRow).map((time) => sign * time),
    clock.isClock,
    isCounter(clock),
  );
  const opened = timeline.fault ? rows : openGaps(rows, timeline.gaps);
  return [sign < 0 ? opened.reverse() : opened, () => timedRate(clock, timeline, rows.length)];
}

/** Return a level so far above the signal's swing that float32 could not hold both, or 0. */
function offsetOf({ head }: Column): number {
  const isFar =
    new Set(head).size > 4 && Math.max(min(head), -max(head)) > LARGEST_OFFSET * swing(head);
  return isFar ? min(head) : 0;
}

/** Return the first ISO or Unix time that lies between 2010 and now. A sensor's own epoch does not. */
function startTime(columns: Column[]): number | null {
  const candidates = columns.flatMap(({ name, isClock, firstCell, head }) => {
    if (isClock) return [isoTime(firstCell)];
    return saysTime(name) ? [1e3, 1, 1e-3, 1e-6].map((ms) => Math.round(head[0] * ms)) : [];
  });
  return (
    candidates.find((time) => time > Date.UTC(2010, 0) && time < Date.now() + 86_400_000) ?? null
  );
}

/** Return a file's ECG. `givenHz` overrides its rate; without one, a doubtful rate is `RateNeeded`. */
export function readRecording(bytes: Uint8Array, givenHz?: number): Recording {
  if (bytes.length > MAX_FILE_BYTES) {
    throw new InputError(
      `The file is over the limit of ${MAX_FILE_BYTES / 1e6} MB. Split it into smaller files.`,
    );
  }
  const lines = decodeLines(bytes);
  checkSamples(lines.length - 1000);
  const { columns, preamble, heading } = readTable(lines);
  const facts = readFacts(preamble, heading);
  const lead = chooseSignal(columns);
  const [values, findTimedRate] = placeInTime(lead.load(), chooseClock(columns));
  const [scale, offset] = [millivoltsIn(lead.name) ?? facts.millivolts, offsetOf(lead)];
  const signal = Float32Array.from(values, (value) => (value - offset) * (scale ?? 1)).map(
    (value) => (Number.isFinite(value) ? value : Number.NaN),
  );
  if (signal.every(Number.isNaN)) throw new InputError(NO_SAMPLES);

  const constants = columns.filter(({ head }) => swing(head) === 0);
  const statedHz = facts.ratesHz.length
    ? facts.ratesHz
    : ratesAmong(constants.map(({ name, head }) => [name, head[0]]));
  const fsHz = givenHz ?? settleRate(statedHz, findTimedRate());
  if (!(fsHz >= MIN_FS_HZ && fsHz <= MAX_FS_HZ)) {
    throw new RateNeeded(
      `A sampling rate of ${fsHz} Hz is outside the limits of ${MIN_FS_HZ} to ${MAX_FS_HZ} Hz. ${ENTER_RATE}`,
    );
  }
  const recordedAt = facts.recordedAt ?? startTime(columns);
  return {
    signal,
    fsHz,
    calibrated: scale !== undefined,
    deviceLabel: facts.deviceLabel,
    recordedAt,
  };
}
