/** Who masks with whom, and the least that a client insists on. It follows `secagg/graph.py`. */

import { type Bytes, compare, NOTHING, utf8 } from "../bytes.ts";
import { digest } from "./crypto.ts";
import { sized } from "./wire.ts";

export const MIN_COHORT = 3;

/** The shape of an exchange. A client is known by its position on the ring, from zero. */
export interface Graph {
  clients: number;
  neighbours: number;
  threshold: number;
  committee: number;
  quorum: number;
}

/** What every client holds the survivors to. A client is unmasked on its peers' shares. */
export interface Limits {
  fewest: number;
  colluders: number;
  securityBits: number;
  exclusive: boolean;
}

/** A client holds the server to its own policy, not the server's. */
export class Policy {
  readonly minCohort: number = MIN_COHORT;
  readonly minHonest: number = MIN_COHORT;
  readonly minThreshold: number = 2;
  readonly corrupt: number = 0.1;
  readonly colluding: number = 0;
  readonly groupSize: number = 1;
  /** False if it takes keys on the server's word, and so may be among puppets. */
  readonly pinned: boolean = true;
  /** Whether peers must give a round's update to no other cohort where it could be read. */
  readonly exclusive: boolean = false;
  readonly securityBits: number = 40;
  readonly beacon: Bytes = NOTHING;
  readonly run: string | null = null;

  constructor(choices: Partial<Policy> = {}) {
    Object.assign(this, choices);
  }

  colluders(clients: number): number {
    return Math.max(Math.floor(this.corrupt * clients + 1e-9), this.colluding);
  }

  fewestSurvivors(clients: number): number {
    return Math.max(this.minCohort, this.minHonest + this.colluders(clients));
  }

  /** Tells whether announced limits are strict enough. No drop-out cuts a complete graph. */
  accepts({ fewest, colluders, securityBits, exclusive }: Limits, graph: Graph): boolean {
    const wary = colluders >= this.colluders(graph.clients);
    const joined = wary && securityBits >= this.securityBits;
    const enough = fewest >= Math.max(this.fewestSurvivors(graph.clients), graph.threshold);
    return enough && ((exclusive && wary) || !this.exclusive) && (joined || isComplete(graph));
  }

  /** Returns the size of the smallest cohort that may be summed, if nobody drops out. */
  smallestCohort(): number {
    let size = 1;
    while (size < this.fewestSurvivors(size)) size++;
    return size;
  }

  /** Returns the lowest threshold that is a majority, and out of the colluders' reach. */
  lowestThreshold(clients: number, neighbours: number): number {
    if (neighbours === clients - 1) {
      return Math.max(this.minThreshold, this.lowestQuorum(clients, clients));
    }
    const colluders = this.colludersAmong(neighbours + 1, clients, Math.log2(clients));
    return Math.max(this.minThreshold, (neighbours >> 1) + 1, colluders + 1);
  }

  /** Returns the lowest quorum for which any two quorums share an honest signer. */
  lowestQuorum(clients: number, committee: number): number {
    return ((committee + this.colludersAmong(committee, clients, 0)) >> 1) + 1;
  }

  /** Returns the most survivors on an arc of the ring that might all be colluders. */
  thinArc(clients: number, arc: number): number {
    return this.colludersAmong(arc, clients, Math.log2(clients) - this.securityBits / 2 - 1);
  }

  /** Returns the count that a hypergeometric draw exceeds only with the allowed chance. */
  private colludersAmong(drawn: number, clients: number, extraBits: number): number {
    const [marked, allowed] = [this.colluders(clients), 2 ** -(this.securityBits + 2 + extraBits)];
    let tail = 0;
    for (let count = Math.min(drawn, marked); count > 0; count--) {
      const ways = logChoose(marked, count) + logChoose(clients - marked, drawn - count);
      tail += Math.exp(ways - logChoose(clients, drawn));
      if (tail > allowed) return count;
    }
    return 0;
  }
}

function logChoose(among: number, chosen: number): number {
  let sum = 0;
  for (let i = 0; i < Math.min(chosen, among - chosen); i++) sum += Math.log((among - i) / (i + 1));
  return sum;
}

const isComplete = (graph: Graph) => graph.neighbours === graph.clients - 1;

/** Returns the colluders announced, or none if the other numbers do not bear that out. */
export function withstoodBy({ fewest, colluders, securityBits }: Limits, graph: Graph): number {
  if (!colluders || colluders + MIN_COHORT > fewest) return 0;
  const policy = new Policy({ corrupt: 0, colluding: colluders, securityBits });
  const threshold = policy.lowestThreshold(graph.clients, graph.neighbours);
  const quorum = policy.lowestQuorum(graph.clients, graph.committee);
  return graph.threshold >= threshold && graph.quorum >= quorum ? colluders : 0;
}

/** Returns `client` and its neighbours, in the order in which it deals them shares. */
export function holdersOf(graph: Graph, client: number): number[] {
  const first = isComplete(graph) ? 0 : client - graph.neighbours / 2 + graph.clients;
  return Array.from({ length: graph.neighbours + 1 }, (_, i) => (first + i) % graph.clients);
}

/** Tells whether the honest among `survivors`, a flag a client, are joined by masks. */
export function staysConnected(graph: Graph, survivors: boolean[], limits: Limits): boolean {
  if (isComplete(graph)) return true;
  const { colluders: colluding, securityBits } = limits;
  const policy = new Policy({ corrupt: 0, colluding, securityBits });
  const arc = graph.neighbours / 2;
  const most = policy.thinArc(graph.clients, arc);
  let onArc = survivors.slice(0, arc).filter(Boolean).length;
  const thin = survivors.map((survives, start) => {
    const isThin = onArc <= most;
    onArc += Number(survivors[(start + arc) % graph.clients]) - Number(survives);
    return isThin;
  });
  if (policy.colluders(graph.clients)) return !thin.includes(true);
  return thin.filter((isThin, i) => isThin && !thin.at(i - 1)).length <= 1; // one cut leaves a chain
}

/** Returns names as they are hashed: in ascending byte order, each behind its length. */
export const packNames = (names: string[]): Bytes[] => names.map(utf8).sort(compare).map(sized);

/** Returns the names in ring order. No run, round, attempt or model gives a second draw. */
export async function ringOrder(cohort: string[], beacon: Bytes): Promise<string[]> {
  const seed = await digest("ring", [sized(beacon), ...packNames(cohort)]);
  const placed = await Promise.all(
    cohort.map(async (name) => ({ name, place: await digest("place", [seed, utf8(name)]) })),
  );
  return placed.sort((one, other) => compare(one.place, other.place)).map(({ name }) => name);
}
