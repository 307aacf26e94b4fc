/** Files that the owner saves. They are made on the phone. */

import { isBuiltin } from "../builtin.ts";
import type { Entry } from "../store.ts";

/** Returns a cell that a spreadsheet shows as text, and never runs as a formula. */
function cell(value: string | number | null | undefined): string {
  if (typeof value !== "string") return String(value ?? "");
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function historyAsCsv(entries: Entry[]): string {
  const head =
    "recorded,file,seconds,fs_hz,result,heart_rate,model_round,own_label,device_label,model,findings";
  const rows = entries.map(({ verdict, ...entry }) => [
    new Date(entry.recordedAt).toISOString(),
    entry.name,
    Number(entry.seconds.toFixed(2)),
    entry.fsHz,
    verdict?.found.label,
    verdict?.found.heart_rate,
    verdict && !isBuiltin(verdict) ? verdict.round : null,
    entry.label,
    entry.deviceLabel,
    verdict && (isBuiltin(verdict) ? "builtin" : "run"),
    verdict?.found.found?.join(" "),
  ]);
  // The mark makes a spreadsheet read the names as UTF-8.
  return `\ufeff${[head, ...rows.map((row) => row.map(cell).join(","))].join("\r\n")}\r\n`;
}

/** Returns a file that this page and `fedecg classify` both read. */
export function signalAsCsv(entry: Entry, signal: Float32Array): string {
  const rows = Array.from(
    signal,
    (value, i) => `${(i / entry.fsHz).toFixed(6)},${Number(value.toPrecision(7))}`,
  );
  return `time (s),ECG${entry.calibrated ? " (mV)" : ""}\n${rows.join("\n")}\n`;
}

/** Downloads a file. Text is taken to be CSV. */
export function save(name: string, content: string | Blob): void {
  const blob = content instanceof Blob ? content : new Blob([content], { type: "text/csv" });
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
