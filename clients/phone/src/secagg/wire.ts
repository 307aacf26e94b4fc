/** The framing of messages, and a reader that checks every size before it trusts it. */

import { type Bytes, fromUtf8, integer, join, same, utf8 } from "../bytes.ts";
import { countBlocks, type Scale } from "./encoding.ts";
import { insist, Refusal } from "./errors.ts";

export const VERSION = 2;
const MAGIC = utf8("fedecg");

export enum Step {
  Keys = 1,
  Shares,
  Probe,
  ProbeConfirm,
  ProbeUnmask,
  Upload,
  Reupload,
  Confirm,
  Unmask,
}

/** Which sum a step serves: 0 for the update's, 1 for the probe's. */
export const stageOf = (step: Step): number =>
  Number(step >= Step.Probe && step <= Step.ProbeUnmask);

export const prefix = (step: Step): Bytes => join([MAGIC, Uint8Array.of(VERSION, step)]);

export const sized = (content: Bytes): Bytes => join([integer(content.length, 1), content]);

/** Returns a bit for each flag, lowest bit first. */
export function bitmap(flags: readonly boolean[]): Bytes {
  const bits = new Uint8Array(Math.ceil(flags.length / 8));
  flags.forEach((flag, i) => {
    if (flag) bits[i >> 3] |= 1 << (i & 7);
  });
  return bits;
}

export const packScale = (scale: Scale): Bytes =>
  join([integer(scale.laneBytes, 1), new Uint8Array(scale.exponents)]);

/** Reads the fields of a message in order, and throws `Refusal` at the first that is amiss. */
export class Reader {
  private at = 0;

  constructor(private readonly message: Bytes) {}

  /** What has yet to be read. */
  get unread(): Bytes {
    return this.message.subarray(this.at);
  }

  take(size: number): Bytes {
    insist(size <= this.message.length - this.at, "the message is cut short");
    this.at += size;
    return this.message.slice(this.at - size, this.at);
  }

  /** Returns an integer of up to four bytes, within the given limits. */
  integer(size = 4, lowest = 0, highest = 2 ** 32): number {
    const value = this.take(size).reduceRight((sum, byte) => sum * 256 + byte, 0);
    insist(
      lowest <= value && value <= highest,
      `the message holds ${value} where ${lowest} to ${highest} is allowed`,
    );
    return value;
  }

  text(): string {
    const bytes = this.take(this.integer(1, 1));
    try {
      return fromUtf8(bytes);
    } catch {
      throw new Refusal("a name in the message is not UTF-8");
    }
  }

  flags(count: number): boolean[] {
    const bits = this.take(Math.ceil(count / 8));
    const flags = Array.from({ length: count }, (_, i) => Boolean(bits[i >> 3] & (1 << (i & 7))));
    insist(same(bitmap(flags), bits), "a bitmap in the message has spare bits set");
    return flags;
  }

  /** Returns the scale of a vector of `length` values, if the message gives one. */
  scale(length: number): Scale | null {
    const laneBytes = this.integer(1);
    if (laneBytes === 0) return null;
    insist(laneBytes === 4 || laneBytes === 8, `the message asks for lanes of ${laneBytes} bytes`);
    return { laneBytes, exponents: new Int8Array(this.take(countBlocks(length))) };
  }

  /** Returns the step that a message's prefix names. */
  step(): Step {
    insist(same(this.take(MAGIC.length), MAGIC), "the message is not of the masking protocol");
    const version = this.integer(1);
    insist(
      version === VERSION,
      `the message is in version ${version} of the masking protocol, not ${VERSION}: ` +
        `its ${version < VERSION ? "sender" : "receiver"} must upgrade fedecg`,
    );
    return this.integer(1, Step.Keys, Step.Unmask);
  }

  rest(atMost: number): Bytes {
    const content = this.take(Math.min(atMost, this.message.length - this.at));
    this.end();
    return content;
  }

  end(): void {
    insist(this.at === this.message.length, "the message is too long");
  }
}
