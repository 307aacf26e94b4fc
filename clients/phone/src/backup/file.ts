/**
 * A backup's file: a header, and parts that are sealed one by one, so that none of it need be in
 * memory whole and damage costs only the parts that it touches.
 *
 * The header is "fedecg backup\n", a byte each for the format (1) and for whether it has a
 * passphrase, a little-endian u32 count of parts, and 16 bytes of salt. AES-GCM boxes follow, bound
 * to that header, with their number as the nonce: an empty one, and then each part after its u32
 * length. A part is a line of JSON and a blob. The key is PBKDF2-SHA256 of the file's first line
 * and the passphrase (NFKC), with 600,000 iterations, or one if there is no passphrase.
 */

import { type Bytes, fromUtf8, integer, join, NOTHING, randomBytes, same, utf8 } from "../bytes.ts";
import { InputError } from "../ecg/errors.ts";
import { KEY_BYTES, nonce, seal, unseal } from "../secagg/crypto.ts";

const MAGIC = utf8("fedecg backup\n");
const FORMAT = 1;
const [SALT_BYTES, TAG_BYTES] = [16, 16];
const HEADER_BYTES = MAGIC.length + 2 + 4 + SALT_BYTES;
const ITERATIONS = 600_000;
const LARGEST_PART_BYTES = 32 << 20; // twice the largest model, and more than any recording
const MOST_PARTS = 1 << 20;

export interface Part {
  fields: Record<string, unknown>;
  blob: Bytes;
}

/** The backup has a passphrase, and it is not the one given. */
export class Locked extends InputError {}

/** With no passphrase anyone can work the key out, and sealing only shows up damage. */
async function keyOf(passphrase: string, header: Bytes): Promise<Bytes> {
  const secret = join([MAGIC, utf8(passphrase.normalize("NFKC"))]);
  const material = await crypto.subtle.importKey("raw", secret, "PBKDF2", false, ["deriveBits"]);
  const [salt, iterations] = [header.slice(-SALT_BYTES), passphrase ? ITERATIONS : 1];
  const how = { name: "PBKDF2", hash: "SHA-256", salt, iterations };
  return new Uint8Array(await crypto.subtle.deriveBits(how, material, 8 * KEY_BYTES));
}

/** Returns a file of parts, each of which is made only when its turn comes. */
export async function writeParts(makers: (() => Promise<Part>)[], passphrase: string) {
  const flags = Uint8Array.of(FORMAT, passphrase ? 1 : 0);
  const header = join([MAGIC, flags, integer(makers.length), randomBytes(SALT_BYTES)]);
  const key = await keyOf(passphrase, header);
  const pieces = [new Blob([header, await seal(key, nonce(0, 0), NOTHING, header)])];
  for (const make of makers) {
    const { fields, blob } = await make();
    const content = join([utf8(`${JSON.stringify(fields)}\n`), blob]);
    const box = await seal(key, nonce(pieces.length, 0), content, header);
    pieces.push(new Blob([integer(box.length), box]));
  }
  return new Blob(pieces, { type: "application/octet-stream" });
}

function partOf(content: Bytes): Part | null {
  const end = content.indexOf("\n".charCodeAt(0));
  try {
    const fields = { ...JSON.parse(fromUtf8(content.subarray(0, end))) };
    return { fields, blob: content.slice(end + 1) };
  } catch {
    return null;
  }
}

const integerAt = (bytes: Bytes, at: number) => new DataView(bytes.buffer).getUint32(at, true);

/** Returns how many parts were written, and those of them that are sound. */
export async function readParts(file: Blob, passphrase: string) {
  let at = 0;
  const take = async (size: number) => {
    at += size;
    return new Uint8Array(await file.slice(at - size, at).arrayBuffer());
  };
  const header = await take(HEADER_BYTES);
  if (!same(header.subarray(0, MAGIC.length), MAGIC)) {
    throw new InputError("It is not a fedecg backup. An ECG file goes under Recordings.");
  }
  const [format, isLocked] = header.subarray(MAGIC.length);
  if (format > FORMAT) throw new InputError("It was saved by a newer fedecg than this page.");
  const damaged = new InputError("It is cut short or damaged.");
  if (file.size < HEADER_BYTES + TAG_BYTES) throw damaged;
  const count = integerAt(header, MAGIC.length + 2);
  if (count > MOST_PARTS) throw damaged;
  const key = await keyOf(isLocked ? passphrase : "", header);
  if (!(await unseal(key, nonce(0, 0), await take(TAG_BYTES), header))) {
    throw isLocked ? new Locked("That is not its passphrase.") : damaged;
  }

  async function* sound(): AsyncGenerator<Part & { number: number }> {
    for (let number = 1; number <= count && at + 4 <= file.size; number++) {
      const size = integerAt(await take(4), 0);
      if (size > LARGEST_PART_BYTES) return;
      const content = await unseal(key, nonce(number, 0), await take(size), header);
      const part = content && partOf(content);
      if (part) yield { ...part, number };
    }
  }
  return { count, parts: sound() };
}
