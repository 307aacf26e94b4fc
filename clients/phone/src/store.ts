/** All that the phone keeps, in IndexedDB. The page and its worker share it; nothing else can. */

import type { Source } from "./builtin.ts";
import type { Bytes } from "./bytes.ts";
import type { Classification } from "./ecg/classification.ts";

const VERSION = 1;
const SHELVES = ["kept", "entries", "signals"] as const;

/** A recording in the history. Its samples are kept apart, so that listing it is quick. */
export interface Entry {
  /** A hash of the samples, so that a file added twice is one entry. */
  id: string;
  name: string;
  /** Milliseconds since 1970: from the file's header, or else its date of change. */
  recordedAt: number;
  fsHz: number;
  seconds: number;
  calibrated: boolean;
  deviceLabel: string | null;
  /** The owner's label. Only recordings that have one are trained on. */
  label: string | null;
  /** How many of its windows are fit to train on. */
  windows: number;
  verdict?: Source & { found: Classification };
}

export interface KeptModel extends Source {
  packed: Bytes;
}

let opening: Promise<IDBDatabase> | undefined;

function open(): Promise<IDBDatabase> {
  opening ??= new Promise((resolve, reject) => {
    const request = indexedDB.open("fedecg", VERSION);
    request.onupgradeneeded = () => {
      for (const shelf of SHELVES) request.result.createObjectStore(shelf);
    };
    request.onerror = () => {
      opening = undefined;
      reject(request.error);
    };
    request.onsuccess = () => {
      request.result.onclose = () => {
        opening = undefined; // a phone may close it while the page is in the background
      };
      resolve(request.result);
    };
  });
  return opening;
}

type Shelves = Record<(typeof SHELVES)[number], IDBObjectStore>;

/** Runs `work` as one transaction, and settles once that is on disk. */
async function transact<T>(
  mode: IDBTransactionMode,
  work: (shelves: Shelves, fail: (error: unknown) => void) => { result: T } | undefined,
): Promise<T> {
  const transaction = (await open()).transaction(SHELVES, mode, { durability: "strict" });
  const [kept, entries, signals] = SHELVES.map((shelf) => transaction.objectStore(shelf));
  return new Promise((resolve, reject) => {
    const outcome = work({ kept, entries, signals }, (error) => {
      reject(error);
      transaction.abort();
    });
    transaction.oncomplete = () => {
      try {
        resolve(outcome?.result as T);
      } catch (error) {
        reject(error); // a value is decoded only when it is looked at
      }
    };
    transaction.onabort = () => reject(transaction.error);
  });
}

/** Values by key. */
export interface Shelf {
  get<T>(key: string): Promise<T | undefined>;
  /** Replaces a value in one step; `undefined` removes it. If `change` throws, nothing changes. */
  change<T>(key: string, change: (saved?: T) => T | undefined): Promise<unknown>;
}

const shelf = (name: keyof Shelves): Shelf => ({
  get: (key) => transact("readonly", (shelves) => shelves[name].get(key)),
  change: (key, change) =>
    transact("readwrite", (shelves, fail) => {
      const reading = shelves[name].get(key);
      reading.onsuccess = () => {
        try {
          const value = change(reading.result);
          if (value === undefined) shelves[name].delete(key);
          else shelves[name].put(value, key);
        } catch (error) {
          fail(error);
        }
      };
      return reading;
    }),
});

/** The membership, the model, the ledger, and what a strategy remembers. */
export const kept = shelf("kept");

export const keptModel = () => kept.get<KeptModel>("model");

/** Returns the keys that start with `prefix`, each with its value. */
export async function keptUnder<T>(prefix: string): Promise<[string, T][]> {
  const range = IDBKeyRange.bound(prefix, `${prefix}\uffff`);
  const [keys, values] = await transact("readonly", ({ kept }) => ({
    result: [kept.getAllKeys(range), kept.getAll(range)] as const,
  }));
  return keys.result.map((key, i) => [String(key), values.result[i]]);
}

/** Returns a value as it comes back from the store, in which it does not stay. */
export const roundTrip = <T>(value: T) =>
  transact<T>("readwrite", ({ kept }) => {
    kept.put(value, "trial");
    const reading = kept.get("trial");
    kept.delete("trial");
    return reading;
  });

/** Deletes what strategies remember, which is derived from the recordings. */
export const forgetMemories = () =>
  transact("readwrite", (shelves) => shelves.kept.delete(IDBKeyRange.bound("memory ", "memory!")));

export const recordings = {
  /** Returns the history, newest first. */
  async list(): Promise<Entry[]> {
    const found = await transact<Entry[]>("readonly", ({ entries }) => entries.getAll());
    return found.sort((a, b) => b.recordedAt - a.recordedAt || a.name.localeCompare(b.name));
  },

  signal: (id: string) => shelf("signals").get<Float32Array>(id),

  add: (entry: Entry, signal: Float32Array) =>
    transact("readwrite", ({ entries, signals }) => {
      signals.put(signal, entry.id);
      return entries.put(entry, entry.id);
    }),

  /** Adds a recording, and tells whether it is new. One that is not only gains a missing label. */
  async merge(entry: Entry, signal: Float32Array): Promise<boolean> {
    const own = await shelf("entries").get<Entry>(entry.id);
    if (own) await recordings.amend(own.id, { label: own.label ?? entry.label });
    else await recordings.add(entry, signal);
    return !own;
  },

  amend: (id: string, changes: Partial<Entry>) =>
    shelf("entries").change<Entry>(id, (saved) => saved && { ...saved, ...changes }),

  remove: (ids: string[]) =>
    transact("readwrite", ({ entries, signals }) => {
      for (const id of ids) for (const each of [entries, signals]) each.delete(id);
      return undefined;
    }),
};

/** Returns the entries that a run with these classes trains on. */
export const trainedOn = (entries: Entry[], classes: string[]): Entry[] =>
  entries.filter(({ label, windows }) => classes.includes(label ?? "") && windows > 0);
