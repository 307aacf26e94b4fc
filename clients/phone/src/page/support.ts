/** Whether this browser can run the page. */

import { agree, isSigned, newAgreementPair, newSigningPair, sign } from "../secagg/crypto.ts";
import { kept, roundTrip } from "../store.ts";

const NEWER = "Use Chrome 137, Safari 17.4 or Firefox 136, or a later one.";

const fails = (attempt: () => Promise<unknown>) =>
  attempt().then(
    () => false,
    () => true,
  );

/** Returns why the page cannot run at all, or nothing. */
export async function pageObstacle(): Promise<string> {
  if (!isSecureContext) return "The page must be opened at an address that starts with https.";
  if (typeof WebAssembly === "undefined") {
    return "This browser has no WebAssembly, which the model runs on. Lockdown Mode turns it off.";
  }
  if (typeof Worker === "undefined" || !navigator.locks || !AbortSignal.any) {
    return `This browser is too old. ${NEWER}`;
  }
  if (await fails(() => kept.get("model"))) {
    return "This browser does not let the page keep anything. Leave private browsing, or allow site data.";
  }
  return "";
}

async function tryCiphers(): Promise<void> {
  await newSigningPair();
  const { privateKey, publicKey } = await newAgreementPair();
  await agree(privateKey, publicKey);
}

/** Firefox before 136 makes an Ed25519 key and takes it into the store, but cannot read it back. */
async function tryKeepingKey(): Promise<void> {
  const { privateKey, publicKey } = await roundTrip(await newSigningPair());
  const signature = await sign(privateKey, publicKey);
  if (!(await isSigned(publicKey, signature, publicKey))) throw new Error("another key came back");
}

/** Returns why the phone cannot join a run, or nothing. */
export async function maskingObstacle(): Promise<string> {
  const cause = (await fails(tryCiphers))
    ? "lacks the ciphers that hide an update (X25519, Ed25519)"
    : (await fails(tryKeepingKey)) && "cannot store the key that proves who this phone is";
  return cause ? `This browser cannot take part in a run, as it ${cause}. ${NEWER}` : "";
}
