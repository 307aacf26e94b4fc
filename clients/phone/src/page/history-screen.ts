/** The list of recordings, by date. */

import { BUILTIN } from "../builtin.ts";
import { isInRun } from "../federation/membership.ts";
import type { Entry } from "../store.ts";
import { actions, button, type Child, card, filePicker, h, note, paragraph } from "./dom.ts";
import { historyAsCsv, save } from "./exports.ts";
import { storageCaution } from "./keeping.ts";
import { labelControl } from "./labels.ts";
import { addFiles, catchUp, remove, returnToBuiltin } from "./library.ts";
import { go, state, update } from "./state.ts";
import {
  counted,
  dayOf,
  lengthOf,
  meaning,
  modelOf,
  NOT_A_DEVICE,
  timeOf,
  toneOf,
} from "./words.ts";

const picker = filePicker(addFiles, true);
const rate = h("input", { id: "rate", type: "number", min: "1", step: "any", required: true });

function rateForm(files: File[]): Child {
  const which = files.length > 1 ? `${files.length} files give` : `${files[0].name} gives`;
  const form = h(
    "form",
    { className: "card" },
    paragraph(`${which} no sampling rate. It is in the device's manual; a Polar H10's is 130.`),
    h("label", { htmlFor: "rate" }, "Samples a second (Hz)"),
    rate,
    actions(
      h("button", { className: "primary" }, "Read"),
      button("Skip", () => update({ needRate: [] })),
    ),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    return addFiles(files, rate.valueAsNumber);
  };
  return form;
}

function row(entry: Entry): Child {
  const found = entry.verdict?.found;
  const pulse = found?.heart_rate && `${Math.round(found.heart_rate)} bpm`;
  const onclick = () => {
    go({ screen: "recordings", entry: entry.id });
    return catchUp(entry);
  };
  return h(
    "button",
    { className: "row", id: entry.id, onclick },
    h(
      "b",
      { className: found ? toneOf(found.label) : "doubtful" },
      found ? meaning(found.label) : "Not classified yet",
    ),
    h(
      "span",
      {},
      [timeOf(entry.recordedAt), lengthOf(entry.seconds), pulse].filter(Boolean).join(" · "),
    ),
    h("small", {}, entry.name),
    entry.verdict && h("small", {}, `By ${modelOf(entry.verdict)}`),
    entry.label && h("small", {}, `Your label: ${meaning(entry.label)}`),
  );
}

function byDay(entries: Entry[]): Child {
  const days = new Map<string, Entry[]>();
  for (const entry of entries) {
    const day = dayOf(entry.recordedAt);
    days.set(day, [...(days.get(day) ?? []), entry]);
  }
  return [...days].map(([day, own]) => [
    h("h2", {}, day),
    h("div", { className: "list" }, own.map(row)),
  ]);
}

export function historyScreen(): Child {
  const { entries, reading, needRate, model, membership, worksOffline } = state;
  const added = entries.filter(({ id }) => state.added.includes(id));
  const deleteAll = () =>
    confirm(`Delete ${counted(entries.length, "recording")} from this phone?`) && remove(entries);
  const dropModel = () =>
    confirm("Delete the run's model, and classify all recordings again?") && returnToBuiltin();
  return [
    h("h1", {}, "Recordings"),
    picker,
    reading
      ? h("p", { role: "status", className: "card" }, `Reading ${reading}`)
      : button("Add recordings", () => picker.click(), "primary"),
    needRate.length > 0 && rateForm(needRate),
    added.length > 0 &&
      card(
        h("h2", {}, `Added ${counted(added.length, "recording")}`),
        labelControl("Label, to train on", added),
        button("Done", () => update({ added: [] })),
      ),
    storageCaution(),
    !entries.length &&
      paragraph(
        "Add ECG files from an Apple Watch or a Polar strap, or any CSV file of samples. They stay on this phone. If you had some here before, restore them under Backup.",
      ),
    byDay(entries),
    entries.length > 0 &&
      actions(
        button("Export history", () => save("fedecg-history.csv", historyAsCsv(entries))),
        button("Delete all", deleteAll, "danger"),
      ),
    note(`New recordings are classified on this phone, by ${modelOf(model ?? BUILTIN)}.`),
    model && !isInRun(membership) && button("Use the built-in model", dropModel),
    note(NOT_A_DEVICE),
    worksOffline !== undefined &&
      note(
        worksOffline
          ? "This page works offline. To keep it, add it to the home screen from the browser's menu."
          : "This page will not work offline: the browser is private, or does not trust its certificate.",
      ),
  ];
}
