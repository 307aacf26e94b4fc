/** The protocol's uses of X25519, HKDF-SHA256, AES-256-CTR, AES-GCM and Ed25519, on WebCrypto. */

import { type Bytes, bytesOf, join, NOTHING, sha256, utf8 } from "../bytes.ts";
import { Refusal } from "./errors.ts";

export const KEY_BYTES = 32;
export const SIGNATURE_BYTES = 64;

export interface KeyPair {
  privateKey: CryptoKey;
  publicKey: Bytes;
}

async function newPair(name: string, uses: KeyUsage[], exportable = false): Promise<KeyPair> {
  const pair = (await crypto.subtle.generateKey(name, exportable, uses)) as CryptoKeyPair;
  const publicKey = new Uint8Array(await crypto.subtle.exportKey("raw", pair.publicKey));
  return { privateKey: pair.privateKey, publicKey };
}

/** Only this private key can be exported, for a backup under a passphrase. */
export const newSigningPair = () => newPair("Ed25519", ["sign", "verify"], true);
export const newAgreementPair = () => newPair("X25519", ["deriveBits"]);

const rawKey = (key: Bytes, name: string, ...uses: KeyUsage[]) =>
  crypto.subtle.importKey("raw", key, name, false, uses);

/** Returns `parts` behind a prefix that keeps each use of a key or a hash apart from the rest. */
export const labelled = (label: string, parts: readonly Bytes[]): Bytes =>
  join([utf8(`fedecg secagg 2 ${label}\0`), ...parts]);

export const digest = (label: string, parts: readonly Bytes[]) => sha256(labelled(label, parts));

export async function derive(secret: Bytes, label: string, parts: Bytes[] = [], size = KEY_BYTES) {
  const how = { name: "HKDF", hash: "SHA-256", salt: NOTHING, info: labelled(label, parts) };
  const key = await rawKey(secret, "HKDF", "deriveBits");
  return new Uint8Array(await crypto.subtle.deriveBits(how, key, 8 * size));
}

/** Returns the secret shared with the owner of `publicKey`. */
export async function agree(privateKey: CryptoKey, publicKey: Bytes): Promise<Bytes> {
  try {
    const how = { name: "X25519", public: await rawKey(publicKey, "X25519") };
    const secret = new Uint8Array(await crypto.subtle.deriveBits(how, privateKey, 8 * KEY_BYTES));
    if (secret.some(Boolean)) return secret;
  } catch {
    // Some browsers throw for such a key, and others return zeros.
  }
  throw new Refusal("a public key is of low order, so it would agree no secret");
}

export const sign = async (privateKey: CryptoKey, message: Bytes): Promise<Bytes> =>
  new Uint8Array(await crypto.subtle.sign("Ed25519", privateKey, message));

export async function isSigned(publicKey: Bytes, signature: Bytes, message: Bytes) {
  try {
    const key = await rawKey(publicKey, "Ed25519", "verify");
    return await crypto.subtle.verify("Ed25519", key, signature, message);
  } catch {
    return false;
  }
}

/** Returns the nonce of the one thing that `sender` may seal under a key in a step and stage. */
export const nonce = (sender: number, step: number, stage = 0): Bytes =>
  bytesOf(Uint32Array.of(sender, step, stage));

export async function seal(key: Bytes, iv: Bytes, secret: Bytes, boundTo: Bytes): Promise<Bytes> {
  const how = { name: "AES-GCM", iv, additionalData: boundTo };
  const imported = await rawKey(key, "AES-GCM", "encrypt");
  return new Uint8Array(await crypto.subtle.encrypt(how, imported, secret));
}

/** Returns what `seal` was given, or null if any argument is not the same. */
export async function unseal(key: Bytes, iv: Bytes, box: Bytes, boundTo: Bytes) {
  const how = { name: "AES-GCM", iv, additionalData: boundTo };
  const imported = await rawKey(key, "AES-GCM", "decrypt");
  return crypto.subtle.decrypt(how, imported, box).then(
    (secret) => new Uint8Array(secret),
    () => null,
  );
}

/** Returns the first `size` bytes of the pseudorandom stream of `key`. */
export async function keyStream(key: Bytes, size: number): Promise<ArrayBuffer> {
  const how = { name: "AES-CTR", counter: new Uint8Array(16), length: 64 };
  return crypto.subtle.encrypt(how, await rawKey(key, "AES-CTR", "encrypt"), new Uint8Array(size));
}
