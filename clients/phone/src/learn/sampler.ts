/** The examples that a phone trains on, as in fedecg/training/examples.py. */

import { clip, max, range, searchSorted, sum, where } from "../ecg/arrays.ts";
import { disguise } from "./disguise.ts";
import { type Atom, decompose, perturb } from "./pursuit.ts";
import { Random } from "./random.ts";
import type { Recipe } from "./recipe.ts";
import { RHYTHM, type View } from "./views.ts";

const MOST_COPIES = 10;

export interface Examples {
  windows: Float32Array[];
  labels: number[];
}

function countClasses(labels: number[], classes: number): number[] {
  return range(0, classes).map((label) => labels.filter((own) => own === label).length);
}

/** Return the windows followed by copies, which fill each class towards the largest. */
export function balanceClasses(
  own: Examples,
  classes: number,
  recipe: Recipe,
  random: Random,
): Examples {
  if (recipe.balance === "none") return own;
  const size = recipe.class_size || max(countClasses(own.labels, classes));
  const sources = range(0, classes).flatMap((label) => {
    const rows = random.shuffled(where(own.labels.length, (row) => own.labels[row] === label));
    return range(0, clip(size - rows.length, 0, MOST_COPIES * rows.length)).map(
      (i) => rows[i % rows.length],
    );
  });
  const atoms: Atom[][] = [];
  const copies = sources.map((row) => {
    if (recipe.balance === "duplicate") return own.windows[row];
    atoms[row] ??= decompose(own.windows[row]);
    return perturb(own.windows[row], atoms[row], random);
  });
  return {
    windows: [...own.windows, ...copies],
    labels: [...own.labels, ...sources.map((row) => own.labels[row])],
  };
}

/**
 * Draws batches from a phone's own examples and, where given, synthetic ones. Those take
 * `synthetic_share` of the commonest class and bring the others up to it, so that a phone
 * that lacks a class does not teach the model to forget it.
 */
export class Sampler {
  readonly classShares: number[];
  /** The share of a batch that is the phone's own, on average. */
  readonly ownShare: number;
  private readonly windows: Float32Array[];
  private readonly labels: number[];
  private readonly ownCount: number;
  private readonly cumulative: number[] = [];
  private readonly features: Float32Array[] = [];

  constructor(
    own: Examples,
    synthetic: Examples,
    classes: number,
    private readonly recipe: Recipe,
    private readonly seed: string,
  ) {
    this.windows = [...own.windows, ...synthetic.windows];
    this.labels = [...own.labels, ...synthetic.labels];
    this.ownCount = own.labels.length;
    const [counts, offered] = [
      countClasses(own.labels, classes),
      countClasses(synthetic.labels, classes),
    ];
    const full = max(counts) / (1 - (recipe.synthetic_share ?? 0));
    let total = 0;
    for (const [row, label] of this.labels.entries()) {
      total += row < this.ownCount ? 1 : (full - counts[label]) / offered[label];
      this.cumulative.push(total);
    }
    this.ownShare = this.ownCount / total;
    this.classShares = counts.map((count) =>
      synthetic.labels.length ? 1 / classes : count / sum(counts),
    );
  }

  /** Features are slow, so a window's are made once, from a disguise that its row decides. */
  private featuresOf(row: number): Float32Array {
    if (!this.features[row]) {
      const [window, random] = [this.windows[row], Random.from(`${this.seed}/features/${row}`)];
      const isDisguised = (this.recipe.disguise || row >= this.ownCount) && random.next() < 0.7;
      this.features[row] = RHYTHM.make(isDisguised ? disguise(window, random) : window);
    }
    return this.features[row];
  }

  /** Return one batch in each of `views`, and its labels. */
  draw(
    size: number,
    views: Set<View>,
    random: Random,
  ): { batch: Map<View, Float32Array[]>; labels: number[] } {
    const total = this.cumulative[this.cumulative.length - 1];
    const rows = range(0, size)
      .map(() => searchSorted(this.cumulative, random.next() * total))
      .sort((a, b) => Number(a >= this.ownCount) - Number(b >= this.ownCount));
    const windowOf = (row: number) =>
      this.recipe.disguise ? disguise(this.windows[row], random) : this.windows[row];
    const rowsIn = (view: View) =>
      rows.map((row) => (view === RHYTHM ? this.featuresOf(row) : view.make(windowOf(row))));
    return {
      batch: new Map([...views].map((view) => [view, rowsIn(view)])),
      labels: rows.map((row) => this.labels[row]),
    };
  }
}
