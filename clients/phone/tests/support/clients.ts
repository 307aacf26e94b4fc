import { fromHex } from "../../src/bytes.ts";
import type { Client } from "../../src/secagg/client.ts";
import { Policy } from "../../src/secagg/graph.ts";
import type { Shelf } from "../../src/store.ts";
import { pairOf } from "./keys.ts";

/** A client as the protocol's test vectors describe one. */
export interface Described {
  name: string;
  identity: string;
  roster: Record<string, string>;
  policy: {
    min_cohort: number;
    min_honest?: number;
    min_threshold: number;
    corrupt: number;
    colluding: number;
    group_size: number;
    pinned: boolean;
    exclusive: boolean;
    security_bits: number;
    beacon: string;
    run: string | null;
  };
}

export function memoryShelf(): Shelf & { values: Map<string, unknown> } {
  const values = new Map();
  return {
    values,
    get: async (key) => values.get(key),
    change: async (key, change) => values.set(key, change(values.get(key))),
  };
}

export async function clientOf(described: Described, shelf: Shelf): Promise<Client> {
  const { name, identity, roster, policy } = described;
  return {
    name,
    signingKey: (await pairOf("Ed25519", identity)).privateKey,
    roster: new Map(Object.entries(roster).map(([peer, key]) => [peer, fromHex(key)])),
    policy: new Policy({
      minCohort: policy.min_cohort,
      minHonest: policy.min_honest ?? 3,
      minThreshold: policy.min_threshold,
      corrupt: policy.corrupt,
      colluding: policy.colluding,
      groupSize: policy.group_size,
      pinned: policy.pinned,
      exclusive: policy.exclusive,
      securityBits: policy.security_bits,
      beacon: fromHex(policy.beacon),
      run: policy.run,
    }),
    ledger: shelf.change,
  };
}
