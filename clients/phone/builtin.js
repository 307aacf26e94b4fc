// Packs the built-in model as `pack_model` of fedecg/inference/packing.py would, without Python.
import { readFileSync } from "node:fs";

const MODEL = "../../fedecg/models/builtin.safetensors";
const MEMBER = "lead-net";
// The file sorts its tensors by name, and a vector has them in the order that torch registers them.
const ORDER = ["lead", "worth", "rhythm", "first", "second", "weight", "bias"];
const STATISTICS = ["running_mean", "running_var"];

function rankOf(key) {
  const parts = key.slice(MEMBER.length + 1).split(".");
  const places = parts.map((part) => (ORDER.includes(part) ? ORDER.indexOf(part) : part));
  return [STATISTICS.indexOf(parts.at(-1)) + 1, ...places]
    .map((place) => String(place).padStart(3, "0"))
    .join();
}

/** Returns the model's bytes for the page, and a name that changes when they do. */
export function packBuiltin() {
  const file = readFileSync(MODEL);
  const body = 8 + file.readUInt32LE(0);
  const { __metadata__, ...tensors } = JSON.parse(file.subarray(8, body));
  const { model, sha256 } = JSON.parse(__metadata__.fedecg);
  const { task, classes, norm, votes, filters, calibration, thresholds, untaught } = model;
  if (task !== "findings" || Object.keys(votes).join() !== MEMBER || !thresholds || untaught) {
    throw new Error(`${MODEL}: the page needs ${MEMBER} alone, with a threshold for each finding.`);
  }
  const vector = Buffer.concat(
    Object.keys(tensors)
      .sort((one, other) => (rankOf(one) < rankOf(other) ? -1 : 1))
      .map((key) => file.subarray(...tensors[key].data_offsets.map((offset) => body + offset))),
  );
  const facts = { format: 1, classes, norm, filters, calibration, thresholds, votes, cautions: [] };
  const header = Buffer.from(
    JSON.stringify({
      __metadata__: { fedecg: JSON.stringify(facts) },
      [MEMBER]: { dtype: "F32", shape: [vector.length / 4], data_offsets: [0, vector.length] },
    }),
  );
  const length = Buffer.alloc(8);
  length.writeUInt32LE(header.length);
  return { packed: Buffer.concat([length, header, vector]), stamp: sha256.slice(0, 16) };
}
