/** The server's announcement of an exchange, to which every key and statement is bound. */

import { type Bytes, compare, utf8 } from "../bytes.ts";
import { digest, KEY_BYTES } from "./crypto.ts";
import type { Scale } from "./encoding.ts";
import { insist } from "./errors.ts";
import { type Graph, type Limits, ringOrder } from "./graph.ts";
import { Reader, sized } from "./wire.ts";

export const MAX_CONTEXT_BYTES = 1 << 23;
const MAX_LENGTH = 200_000_000;
const MAX_COHORT = 1 << 17;
const MAX_NEIGHBOURS = 1024;

export interface Context {
  id: Bytes;
  run: string;
  member: string;
  round: number;
  attempt: bigint;
  digest: Bytes;
  serverKey: Bytes;
  beacon: Bytes;
  length: number;
  scale: Scale | null;
  graph: Graph;
  limits: Limits;
  /** A hash of the keys of `cohort`, so that a peer who signs for this exchange holds the same. */
  keys: Bytes;
  cohort: string[];
  /** The name at each position, and the number of its fixed group. */
  ring: string[];
  groups: number[];
  /** A hash of what a repeat may not change: the model, the limits and who stands where. */
  lineUp: Bytes;
}

function readGraph(reader: Reader): Graph {
  const clients = reader.integer(4, 2, MAX_COHORT);
  const neighbours = reader.integer(4, 1, Math.min(clients - 1, MAX_NEIGHBOURS));
  insist(
    neighbours % 2 === 0 || neighbours === clients - 1,
    "a sparse graph needs an even number of neighbours",
  );
  const threshold = reader.integer(4, 1, neighbours + 1);
  const committee = reader.integer(4, 1, Math.min(clients, MAX_NEIGHBOURS + 1));
  return { clients, neighbours, threshold, committee, quorum: reader.integer(4, 1, committee) };
}

/** Returns the context that `packed` holds, or refuses it. */
export async function parseContext(packed: Bytes): Promise<Context> {
  const reader = new Reader(packed);
  const head = {
    run: reader.text(),
    member: reader.text(),
    round: reader.integer(),
    attempt: new BigUint64Array(reader.take(8).buffer)[0],
    digest: reader.take(32),
    serverKey: reader.take(KEY_BYTES),
    beacon: reader.take(reader.integer(1)),
    length: reader.integer(4, 1, MAX_LENGTH),
  };
  const scale = reader.scale(head.length);
  const lineUp = await digest("line-up", [head.digest, sized(head.beacon), reader.unread]);
  const graph = readGraph(reader);
  const limits = {
    fewest: reader.integer(4, 1, graph.clients),
    colluders: reader.integer(4, 0, graph.clients),
    securityBits: reader.integer(4, 20, 256),
    exclusive: reader.integer(4, 0, 1) === 1,
  };
  const keys = reader.take(32);
  const cohort = Array.from({ length: graph.clients }, () => reader.text());
  const isGrouped = reader.integer(1, 0, 1);
  const numbers = new Map(cohort.map((name, i) => [name, isGrouped ? reader.integer() : i]));
  reader.end();
  insist(
    cohort.every((name, i) => i === 0 || compare(utf8(cohort[i - 1]), utf8(name)) < 0),
    "the cohort's names are repeated or out of order",
  );
  const ring = await ringOrder(cohort, head.beacon);
  const groups = ring.map((name) => numbers.get(name) as number);
  const id = await digest("context", [packed]);
  return { ...head, scale, graph, limits, keys, cohort, ring, groups, lineUp, id };
}

/** Returns the names in a client's fixed group. With no groups it stands alone. */
export function groupOf({ ring, groups }: Context, name: string): string[] {
  const own = groups[ring.indexOf(name)];
  return ring.filter((_, position) => groups[position] === own);
}

/** Tells whether `survivors`, a flag a client, hold all of each fixed group or none of it. */
export function keepsGroupsWhole({ groups }: Context, survivors: boolean[]): boolean {
  const broken = new Set(groups.filter((_, position) => !survivors[position]));
  return !groups.some((group, position) => survivors[position] && broken.has(group));
}
