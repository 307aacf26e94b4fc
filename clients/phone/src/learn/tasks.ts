/**
 * The tasks that a phone takes part in, and what its owner's one label says in each.
 *
 * In `findings`, a label makes its finding present, those that it rules out absent, and all else
 * unknown. A phone disguises windows there as in `rhythm`, without a site's repacing, impostors or
 * copies, and grows its batch to 64 at most. A `rhythm` run leaves out labels that it lacks.
 */

export interface Task {
  classes: string[];
  /** Those that a phone trains. In `findings`, the other members' names mean other networks. */
  members: string[];
  multilabel: boolean;
}

export const FINDINGS = "NSR SBRAD STACH AFIB AFLT PAC PVC LBBB RBBB 1AVB PACED".split(" ");

export const TASKS = new Map<string, Task>([
  [
    "rhythm",
    {
      classes: ["NSR", "AFIB", "PVC", "LBBB"],
      // The MobileNets only classify: the engine has no gradient for their depthwise convolutions.
      members: ["ann-v1", "ann-v2", "rhythm-net"],
      multilabel: false,
    },
  ],
  ["findings", { classes: FINDINGS, members: ["lead-net"], multilabel: true }],
]);

export const [PRESENT, ABSENT, UNKNOWN] = [1, 0, -1];

// A watch says "sinus rhythm" from 50 beats a minute, and takes flutter for fibrillation.
const RULES_OUT: Record<string, string[] | undefined> = {
  NSR: ["AFIB", "AFLT"],
  SBRAD: ["NSR", "STACH", "AFIB", "AFLT"],
  STACH: ["NSR", "SBRAD", "AFIB", "AFLT"],
  AFIB: ["NSR", "SBRAD", "STACH"],
  AFLT: ["NSR", "SBRAD", "STACH"],
  LBBB: ["RBBB"],
  RBBB: ["LBBB"],
};

/** Return the state of each of `FINDINGS` under a label. What it does not settle is unknown. */
export const rowOf = (label: string): number[] =>
  FINDINGS.map((name) =>
    name === label ? PRESENT : RULES_OUT[label]?.includes(name) ? ABSENT : UNKNOWN,
  );
