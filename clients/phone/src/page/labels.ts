/** The control with which the owner labels one recording or several. */

import { isInRun } from "../federation/membership.ts";
import { FINDINGS } from "../learn/tasks.ts";
import type { Entry } from "../store.ts";
import { button, type Child, h, note } from "./dom.ts";
import { setLabels } from "./library.ts";
import { state } from "./state.ts";
import { meaning } from "./words.ts";

const offered = ({ deviceLabel }: Entry) =>
  FINDINGS.includes(deviceLabel ?? "") ? deviceLabel : null;

/** Returns what the owner should know about a label that they have chosen. */
function adviceOn(label: string): string {
  const { membership } = state;
  const classes = (isInRun(membership) && membership.terms?.classes) || FINDINGS;
  if (label && !classes.includes(label)) return "The run lacks this label, and leaves it out.";
  return ["PAC", "PVC"].includes(label) ? "Choose this only if every 10 s has such a beat." : "";
}

export function labelControl(title: string, entries: Entry[]): Child {
  const labels = new Set(entries.map(({ label }) => label ?? ""));
  const select = h(
    "select",
    { id: "label", value: labels.size > 1 ? "mixed" : [...labels][0] },
    labels.size > 1 && h("option", { value: "mixed", disabled: true }, "Several labels"),
    h("option", { value: "" }, "None: do not train on it"),
    FINDINGS.map((value) => h("option", { value }, meaning(value))),
  );
  select.onchange = () => setLabels(entries, () => select.value || null);
  const open = entries.filter((entry) => offered(entry) && !entry.label);
  const offer =
    entries.length > 1
      ? "Use the device's labels"
      : `Use the device's: ${meaning(entries[0].deviceLabel ?? "")}`;
  return [
    h("label", { htmlFor: "label" }, title),
    select,
    [...new Set([...labels].map(adviceOn))].map((advice) => advice && note(advice)),
    open.length > 0 && button(offer, () => setLabels(open, offered)),
  ];
}
