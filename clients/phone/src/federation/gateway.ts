/** Every call that the phone makes. fedecg/deployment/phones/gateway.py lists them. */

import { type Bytes, fromUtf8, hex, join, NOTHING, utf8 } from "../bytes.ts";
import { type Parcel, pack, unpack } from "./frames.ts";
import type { Membership } from "./membership.ts";
import type { Briefing } from "./terms.ts";

const MOST_BYTES = 16 << 20;
const PROMPT_MS = 15_000; // the coordinator holds a wait for 10 s
const TRANSFER_MS = 180_000;

/** Trying again may help. */
export class Unreachable extends Error {}
/** The coordinator has given this connection up, and the phone may make another. */
export class SeatLost extends Error {}
/** The coordinator has refused, and trying again will not help. */
export class Denied extends Error {}

async function readAll(response: Response): Promise<Bytes> {
  const [chunks, reader] = [[] as Bytes[], response.body?.getReader()];
  let size = 0;
  for (let read = await reader?.read(); read?.value; read = await reader?.read()) {
    size += read.value.length;
    if (size > MOST_BYTES) {
      await reader?.cancel();
      throw new Denied("The coordinator sent more than a phone takes.");
    }
    chunks.push(read.value);
  }
  return join(chunks);
}

export class Gateway {
  constructor(
    private readonly membership: Membership,
    private readonly signal?: AbortSignal,
  ) {}

  /** Binds the invitation to the phone's keys. Coming again with the same keys is no second use. */
  async enrol(): Promise<Briefing> {
    const { invitation, identity } = this.membership;
    const { name, token } = invitation;
    const body = utf8(JSON.stringify({ name, token, public_key: hex(identity.publicKey) }));
    return JSON.parse(fromUtf8(await this.call("enrol", PROMPT_MS, body)));
  }

  async attend(): Promise<number> {
    return Number(JSON.parse(fromUtf8(await this.call("attend"))).seat);
  }

  /** Returns the number of the open message, once that is not `seen` or some seconds have passed. */
  async wait(seat: number, seen: number): Promise<number> {
    return Number(JSON.parse(fromUtf8(await this.call(`wait?seat=${seat}&seen=${seen}`))).message);
  }

  take(seat: number, message: number): Promise<Parcel | null> {
    return this.download(`take?seat=${seat}&message=${message}`);
  }

  reply(seat: number, message: number, parcel: Parcel): Promise<unknown> {
    return this.call(`reply?seat=${seat}&message=${message}`, TRANSFER_MS, pack(parcel));
  }

  /** Returns the latest model, if it is from a round after the given one. */
  async model(after: number): Promise<{ round: number; packed: Bytes } | null> {
    const parcel = await this.download(`model?after=${after}`);
    const packed = parcel?.blobs.get("body");
    return packed ? { round: Number(parcel?.fields.round), packed } : null;
  }

  async synthetic(): Promise<Bytes | undefined> {
    return (await this.download("synthetic"))?.blobs.get("body");
  }

  pause(seat: number): Promise<unknown> {
    return this.call(`pause?seat=${seat}`, PROMPT_MS, NOTHING, true);
  }

  leave(): Promise<unknown> {
    return this.call("leave");
  }

  private async download(path: string): Promise<Parcel | null> {
    const frame = await this.call(path, TRANSFER_MS);
    return frame.length ? unpack(frame) : null;
  }

  /** With `keepalive`, the call goes out even as the tab closes. */
  private async call(path: string, limitMs = PROMPT_MS, body = NOTHING, keepalive = false) {
    const { invitation, secret } = this.membership;
    const limits = [AbortSignal.timeout(limitMs), ...(this.signal ? [this.signal] : [])];
    let response: Response;
    let content: Bytes;
    try {
      response = await fetch(`https://${invitation.address}/v1/phone/${path}`, {
        method: "POST",
        headers: { Authorization: `Bearer ${secret}` },
        body,
        keepalive,
        credentials: "omit",
        redirect: "error",
        signal: AbortSignal.any(limits),
      });
      content = await readAll(response);
    } catch (error) {
      this.signal?.throwIfAborted();
      throw error instanceof Denied ? error : new Unreachable("The coordinator cannot be reached.");
    }
    const { ok, status } = response;
    if (ok) return content;
    if (status === 409) throw new SeatLost();
    if (status === 429 || status >= 500) throw new Unreachable("The coordinator is not ready.");
    const reason = new TextDecoder().decode(content.subarray(0, 400)).replace(/\.$/, "");
    throw new Denied(`The coordinator refused: ${reason}.`);
  }
}
