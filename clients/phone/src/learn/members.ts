/**
 * The compact architectures of fedecg/models. They are the page's own, as a Python site's are:
 * a coordinator that could send one could choose one whose update shows the ECG.
 */

import * as tf from "@tensorflow/tfjs-core";
import { BEAT_FEATURES, MAX_BEATS, WINDOW_FEATURES } from "../ecg/features.ts";
import {
  type Builder,
  dropout,
  type Layer,
  maxPool,
  overTime,
  relu,
  relu6,
  sequence,
} from "./layers.ts";
import { RHYTHM, SCALOGRAM, UPRIGHT, type View } from "./views.ts";

function denseHead(make: Builder, inputs: number, classes: number): Layer {
  return sequence(
    make.linear(inputs, 64),
    relu,
    dropout(0.1),
    make.linear(64, 64),
    relu,
    make.linear(64, classes),
  );
}

function annV1(make: Builder, classes: number): Layer {
  const block = (...given: Parameters<Builder["convolution"]>) =>
    sequence(make.convolution(...given), relu);
  return sequence(
    block(3, 16, [5, 11], [4, 4]),
    maxPool([2, 2]),
    block(16, 32, [1, 5]),
    maxPool([1, 2]),
    block(32, 48, [1, 7]),
    block(48, 48, [1, 7]),
    block(48, 32, [1, 7]),
    overTime,
    denseHead(make, 64, classes),
  );
}

function annV2(make: Builder, classes: number): Layer {
  const layers = [
    make.convolution(3, 16, [5, 3], [4, 2]),
    relu,
    make.convolution(16, 16, [3, 3]),
    relu,
    maxPool([2, 2]),
  ];
  let channels = 16;
  for (const [depth, width] of [
    [2, 16],
    [3, 32],
    [3, 32],
    [3, 32],
  ]) {
    for (let i = 0; i < depth; i++) {
      layers.push(make.convolution(channels, width, [1, 3]), relu);
      channels = width;
    }
    layers.push(maxPool([1, 2]));
  }
  return sequence(...layers, overTime, denseHead(make, 2 * channels, classes));
}

function rhythmNet(make: Builder, classes: number): Layer {
  const scoreBeat = sequence(make.linear(BEAT_FEATURES, 32), relu, make.linear(32, 16), relu);
  const head = denseHead(make, WINDOW_FEATURES + 32, classes);
  return (features, pass) => {
    const [own, rest] = tf.split(features, [WINDOW_FEATURES, MAX_BEATS * BEAT_FEATURES], 1);
    const beats = tf.reshape(rest, [-1, BEAT_FEATURES]);
    const present = tf.reshape(tf.slice(beats, 0, [-1, 1]), [-1, MAX_BEATS, 1]);
    const scores = tf.mul(tf.reshape(scoreBeat(beats, pass), [-1, MAX_BEATS, 16]), present);
    const mean = tf.div(tf.sum(scores, 1), tf.maximum(tf.sum(present, 1), 1));
    return head(tf.concat([own, tf.max(scores, 1), mean], 1), pass);
  };
}

/** Return MobileNetV2's features, shaped (batch, time, 40). */
function mobileFeatures(make: Builder): Layer {
  const layers = [make.convolution(3, 8, [3, 3], [2, 2]), relu6];
  let channels = 8;
  for (const [expansion, width, stride] of [
    [1, 16, 2],
    [3, 24, 2],
    [3, 32, 2],
    [3, 32, 1],
    [3, 40, 2],
  ]) {
    const hidden = expansion * channels;
    const block = sequence(
      ...(expansion > 1 ? [make.convolution(channels, hidden, [1, 1]), relu6] : []),
      make.depthwise(hidden, stride),
      relu6,
      make.convolution(hidden, width, [1, 1]),
    );
    layers.push(stride > 1 ? block : (input, pass) => tf.add(input, block(input, pass)));
    channels = width;
  }
  return sequence(...layers, (maps) => tf.mean(maps, 1));
}

function mobileNet(make: Builder, classes: number): Layer {
  return sequence(mobileFeatures(make), overTime, make.linear(80, classes));
}

function mobileNetBiLstm(make: Builder, classes: number): Layer {
  const [features, head] = [mobileFeatures(make), make.linear(128, classes)];
  const directions = [make.lstm(40, 32, false), make.lstm(40, 32, true)];
  const both: Layer = (input, pass) =>
    tf.concat(
      directions.map((lstm) => lstm(input, pass)),
      2,
    );
  return sequence(features, both, overTime, head);
}

/** With one lead, the weighted mean over leads is that lead, whatever it is worth. */
function leadNet(make: Builder, classes: number): Layer {
  const layers = [
    make.convolution(1, 24, [1, 15], [1, 4]),
    relu,
    make.convolution(24, 48, [1, 5]),
    relu,
  ];
  let channels = 48;
  make.idleLinear(2 * channels, channels);
  for (const width of [64, 64, 96, 96]) {
    const first = make.convolution(channels, width, [1, 3]);
    const second = make.convolution(width, width, [1, 5]);
    const around: Layer = (maps, pass) => tf.add(second(maps, pass), maps);
    layers.push(maxPool([1, 2]), first, relu, around, relu);
    channels = width;
  }
  return sequence(...layers, overTime, dropout(0.1), make.linear(2 * channels, classes));
}

export const MEMBERS = new Map<
  string,
  { build(make: Builder, classes: number): Layer; view: View }
>([
  ["mobilenetv2-bilstm", { build: mobileNetBiLstm, view: SCALOGRAM }],
  ["ann-v1", { build: annV1, view: SCALOGRAM }],
  ["ann-v2", { build: annV2, view: SCALOGRAM }],
  ["rhythm-net", { build: rhythmNet, view: RHYTHM }],
  ["mobilenetv2", { build: mobileNet, view: SCALOGRAM }],
  ["lead-net", { build: leadNet, view: UPRIGHT }],
]);
