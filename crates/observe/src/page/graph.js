// @ts-check
// The live graphs. Their history lives in the browser, so an unwatched pool keeps none.

import { byteRate, element, key, latency, percent, period, rate } from "./format.js";

/**
 * @typedef {{operations_per_second: number, bytes_per_second: number}} Flow
 * @typedef {Flow & {latency: {p99_us: number} | null}} Requests
 * @typedef {{reads: Flow, writes: Flow, queue_depth: number}} DiskStats
 * @typedef {{uptime_seconds: number, interval_seconds: number, reads: Requests, writes: Requests,
 *   cache: {hit_rate: number | null}, disks: DiskStats[]}} Stats
 * @typedef {[name: string, read: (stats: Stats) => number | null]} Series
 * @typedef {{title: string, show: (value: number) => string, least: number, series: Series[]}} Graph
 */

const SPAN_SECONDS = 120;
/** A longer interval is an average over time in which nobody watched, and is not drawn. */
const LONGEST_INTERVAL_SECONDS = 10;
const TONES = ["first", "second"];

/** @type {(read: (requests: Requests) => number | null) => Series[]} */
const bothWays = (read) => [["read", (stats) => read(stats.reads)], ["write", (stats) => read(stats.writes)]];

/** @type {Graph[]} */
const GRAPHS = [
  { title: "Throughput", show: byteRate, least: 1 << 20, series: bothWays((flow) => flow.bytes_per_second) },
  { title: "Requests", show: rate, least: 125, series: bothWays((flow) => flow.operations_per_second) },
  { title: "Latency, p99", show: latency, least: 250, series: bothWays((flow) => flow.latency?.p99_us ?? null) },
  { title: "Cache", show: percent, least: 1, series: [["hit rate", (stats) => stats.cache.hit_rate]] },
];

/** @type {Stats[]} */
let history = [];

/**
 * Takes in a reading, and tells whether its rates describe the present.
 * @param {Stats} stats
 * @returns {boolean}
 */
export function record(stats) {
  const now = stats.uptime_seconds;
  history = history.filter((old) => old.uptime_seconds < now && old.uptime_seconds >= now - SPAN_SECONDS);
  const current = stats.interval_seconds <= LONGEST_INTERVAL_SECONDS;
  if (current) history.push(stats);
  return current;
}

/** @type {(tag: string, attributes: Record<string, string>) => SVGElement} */
function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

/**
 * The unbroken stretches of a series, as points on a square of 100.
 * @type {(read: Series[1], top: number, now: number, span: number) => number[][][]}
 */
function stretches(read, top, now, span) {
  /** @type {number[][][]} */
  const runs = [];
  let last = -Infinity;
  for (const stats of history) {
    const value = read(stats);
    if (value !== null) {
      if (stats.uptime_seconds - last > LONGEST_INTERVAL_SECONDS) runs.push([]);
      runs[runs.length - 1].push([100 - (100 * (now - stats.uptime_seconds)) / span, 100 - (100 * value) / top]);
    }
    last = value === null ? -Infinity : stats.uptime_seconds;
  }
  return runs;
}

/** @type {(graph: Graph, now: number) => HTMLElement} */
function draw({ title, show, least, series }, now) {
  const span = Math.max(10, now - (history[0]?.uptime_seconds ?? now));
  const peak = Math.max(least, ...history.flatMap((stats) => series.map(([, read]) => read(stats) ?? 0)));
  const top = least * 2 ** Math.ceil(Math.log2(peak / least));
  const svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title });
  svg.append(shape("path", { class: "rule", d: "M0,0H100M0,50H100M0,100H100" }));
  const keys = series.map(([name, read], index) => {
    for (const run of stretches(read, top, now, span)) {
      const line = `M${run[0]}L${run.join("L")}`;
      svg.append(shape("path", { class: `area ${TONES[index]}`, d: `${line}V100H${run[0][0]}Z` }));
      svg.append(shape("path", { class: `curve ${TONES[index]}`, d: line }));
    }
    const value = history.length ? read(history[history.length - 1]) : null;
    return key(TONES[index], name, value === null ? "–" : show(value));
  });
  return element("section", "", element("h2", "", title), element("div", "keys", ...keys),
    element("div", "spread quiet scale", show(top)), svg,
    element("div", "spread quiet", element("span", "", `${period(span < 60 ? span : Math.round(span / 60) * 60)} ago`), "now"));
}

/** @type {(now: number) => HTMLElement[]} */
export const graphs = (now) => GRAPHS.map((graph) => draw(graph, now));
