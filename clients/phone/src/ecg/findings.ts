/** From probabilities to findings, as in fedecg/inference/findings.py and episodes.py. */

import { clip, findRuns, median, range, round, roundTo, sum } from "./arrays.ts";
import {
  type Episode,
  type Model,
  overallLabel,
  secondsByLabel,
  type Window,
  wasSeen,
} from "./classification.ts";
import { WINDOW_S } from "./filters.ts";

const PRECEDENCE = "AFIB AFLT PACED LBBB RBBB PVC 1AVB PAC STACH SBRAD".split(" ");
const SUSTAINED = ["AFIB", "AFLT"];
// How many seconds a finding must last to be a recording's, or else this share of a long one.
const LEAST_S = new Map(
  Object.entries({ AFIB: 30, AFLT: 30, PACED: 30, LBBB: 30, RBBB: 30, PVC: 20, PAC: 20 }),
);
const LEAST_SHARE = 0.05;
const ALWAYS_ENOUGH_S = 3600;

/** Return the answers to successive windows, with no lone one of a sustained rhythm. */
export function steadied(classes: string[], answers: number[][]): number[][] {
  if (answers.length < 3) return answers;
  return answers.map((answer, row) => {
    const middle = clip(row, 1, answers.length - 2);
    const near = answers.slice(middle - 1, middle + 2);
    return answer.map((own, i) =>
      SUSTAINED.includes(classes[i]) ? median(near.map((each) => each[i])) : own,
    );
  });
}

/** Return each class's mean probability. For one that comes and goes, only its best time counts. */
export function ofRecording(classes: string[], answers: number[][], lengthsS: number[]): number[] {
  const totalS = sum(lengthsS);
  return classes.map((name, i) => {
    const shareS = Math.min(LEAST_SHARE * totalS, ALWAYS_ENOUGH_S);
    const wantedS = clip(LEAST_S.get(name) ?? totalS, shareS, totalS);
    let [leftS, total] = [wantedS, 0];
    for (const row of range(0, answers.length).sort((a, b) => answers[b][i] - answers[a][i])) {
      const takenS = Math.min(lengthsS[row], leftS);
      total += takenS * answers[row][i];
      leftS -= takenS;
    }
    return total / wantedS;
  });
}

/** Return the classes above their thresholds, first the one that matters most, and NSR last. */
export function callFindings({ classes, thresholds }: Model, answer: number[]): string[] {
  const rankOf = (name: string) =>
    PRECEDENCE.includes(name)
      ? PRECEDENCE.indexOf(name)
      : PRECEDENCE.length + Number(name === "NSR");
  return range(0, classes.length)
    .filter((i) => answer[i] > (thresholds?.[i] ?? 1))
    .sort((a, b) => rankOf(classes[a]) - rankOf(classes[b]) || answer[b] - answer[a])
    .map((i) => classes[i]);
}

/** Return a recording's label. As ever, NSR must hold for over half of what the model saw. */
export function labelFindings([first]: string[], windows: Window[]): string {
  const seen = secondsByLabel(windows.filter(wasSeen));
  if ([...seen.keys()].every((label) => label === "uncertain")) return overallLabel(windows);
  const isBrief = first === "NSR" && (seen.get(first) ?? 0) <= sum([...seen.values()]) / 2;
  return !first || isBrief ? "uncertain" : first;
}

/** Return the runs of each finding in order of time. `answers` has one for each window. */
export function findingEpisodes(classes: string[], windows: Window[], answers: number[][]) {
  const totalS = windows[windows.length - 1].end;
  const lengthS = (row: number) => windows[row].end - windows[row].start;
  const episodes = classes.flatMap((label, i) =>
    findRuns(windows.length, (row) => !!windows[row].found?.includes(label)).map(
      ([first, last]): Episode => {
        const [best] = range(first, last).sort(
          (a, b) => round(lengthS(b)) - round(lengthS(a)) || answers[b][i] - answers[a][i],
        );
        const fromS = windows[best].start - Math.max(WINDOW_S - lengthS(best), 0) / 2;
        return {
          label,
          start: windows[first].start,
          end: windows[last - 1].end,
          strip: roundTo(Math.max(Math.min(fromS, totalS - WINDOW_S), 0), 3),
          confidence: roundTo(answers[best][i], 4),
          reason: null,
        };
      },
    ),
  );
  return episodes.sort((a, b) => a.start - b.start);
}
