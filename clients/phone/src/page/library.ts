/** What the owner does with recordings: adding, classifying, labelling and deleting them. */

import { BUILTIN, isBuiltin } from "../builtin.ts";
import { RateNeeded } from "../ecg/errors.ts";
import { MAX_FILE_BYTES } from "../ecg/read.ts";
import { work } from "../engine.ts";
import { Gateway, Unreachable } from "../federation/gateway.ts";
import { isInRun } from "../federation/membership.ts";
import { fetchModel } from "../federation/model.ts";
import { type Entry, forgetMemories, kept, keptModel, recordings } from "../store.ts";
import { checkStorage, noteUnsaved } from "./keeping.ts";
import { complain, reload, state, update } from "./state.ts";
import { messageOf } from "./words.ts";

const attempted = new Set<string>();

export async function addFiles(files: File[], fsHz?: number): Promise<void> {
  const [added, needRate, problems] = [[] as string[], [] as File[], [] as string[]];
  for (const file of files) {
    update({ reading: file.name });
    try {
      if (file.size > MAX_FILE_BYTES) {
        throw new Error(`It is over ${MAX_FILE_BYTES / 1e6} MB, the limit on a phone.`);
      }
      const id = await work("add", { file, fsHz });
      if (id) added.push(id);
      else problems.push(`${file.name}: It is already in the history.`);
    } catch (error) {
      if (error instanceof RateNeeded && !fsHz) needRate.push(file);
      else problems.push(`${file.name}: ${messageOf(error)}`);
    }
  }
  update({ reading: "", added, needRate, problems });
  if (added.length) {
    await noteUnsaved();
    void checkStorage("persist");
  }
  await reload();
  await catchUp();
}

/** Classifies those of `entries` that the present model has not seen. */
async function classify(entries: Entry[]): Promise<void> {
  const model = (await keptModel()) ?? BUILTIN;
  const keyOf = ({ id }: Entry) => `${id} ${model.run} ${model.round}`;
  const due = entries.filter(
    (entry) =>
      (entry.verdict?.run !== model.run || entry.verdict.round !== model.round) &&
      !attempted.has(keyOf(entry)),
  );
  for (const entry of due) attempted.add(keyOf(entry));
  for (const entry of due) {
    try {
      await work("classify", entry);
      attempted.delete(keyOf(entry));
    } catch (error) {
      complain(`${entry.name}: ${messageOf(error)}`);
    }
  }
  if (due.length) await reload();
}

/** A run's answers stand until the recording is opened. The built-in model's give way at once. */
const isUnsettled = ({ verdict }: Entry) => !verdict || isBuiltin(verdict);

export const classifyNew = () => classify(state.entries.filter(isUnsettled));

/** Drops the model of a run that the phone is no longer in. */
export async function returnToBuiltin(): Promise<void> {
  await kept.change("model", () => undefined);
  await reload();
  await classify(state.entries);
}

/** Classifies with the model at hand, and then with a newer one if the coordinator has one. */
export async function catchUp(opened?: Entry): Promise<void> {
  const chosen = () =>
    state.entries.filter(
      (entry) => isUnsettled(entry) || entry.id === opened?.id || state.added.includes(entry.id),
    );
  await classify(chosen());
  const { membership, model } = state;
  if (!isInRun(membership)) return;
  try {
    await fetchModel(new Gateway(membership), membership.invitation.run);
  } catch (error) {
    if (!(error instanceof Unreachable || model)) complain(messageOf(error));
    return;
  }
  const latest = await keptModel();
  if (latest?.run === model?.run && latest?.round === model?.round) return;
  await reload();
  await classify(chosen());
}

export async function setLabels(entries: Entry[], labelOf: (entry: Entry) => string | null) {
  for (const entry of entries) await recordings.amend(entry.id, { label: labelOf(entry) });
  await noteUnsaved();
  await reload();
}

export async function remove(entries: Entry[]): Promise<void> {
  await recordings.remove(entries.map(({ id }) => id));
  await forgetMemories();
  await work("forget", undefined);
  await reload();
}
