/** The model that comes with the page. It answers until the phone has the model of a run. */

import { InputError } from "./ecg/errors.ts";

/** The start of the model's checksum. The build fills it in. */
declare const BUILTIN_STAMP: string;

/** Which model gave an answer. */
export interface Source {
  run: string;
  round: number;
}

const PREFIX = "builtin ";

export const BUILTIN: Source = { run: PREFIX + BUILTIN_STAMP, round: 0 };

/** Tells the built-in model, of this page or an earlier one, from a run's. */
export const isBuiltin = ({ run }: Source): boolean => run.startsWith(PREFIX);

let packed: Uint8Array | undefined;

export async function fetchBuiltin(): Promise<Uint8Array> {
  packed ??= await fetch("builtin.safetensors")
    .then((response) => (response.ok ? response.arrayBuffer() : Promise.reject()))
    .then(
      (content) => new Uint8Array(content),
      () => {
        throw new InputError(
          "The built-in model did not load. Go online, and open the page again.",
        );
      },
    );
  return packed;
}
