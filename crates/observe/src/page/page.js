// @ts-check
// Asks for `live.json` each second while the tab is visible, and redraws what changed.

import { bar, byteRate, bytes, counted, element, key, percent, period, prose } from "./format.js";
import { graphs, record } from "./graph.js";

/**
 * @typedef {{name: string, path: string, state: string, detail: string, size_bytes: number, allocated_bytes: number,
 *   read_errors: number, write_errors: number, checksum_errors: number, repairs: number,
 *   fast: boolean, slow: boolean}} Disk
 * @typedef {{name: string, id: string | null, created: string | null}} Snapshot
 * @typedef {{name: string, size_bytes: number, used_bytes: number, thin: boolean, encrypted: boolean,
 *   locked: boolean, snapshots: string[],
 *   snapshot_details: Snapshot[], clients: string[], replica: boolean}} Volume
 * @typedef {{volume: string, target: {pool: string, volume: string} | null, snapshot: string | null,
 *   age_seconds: number | null, partial: string | null}} Replica
 * @typedef {{kind: string, done_bytes: number, total_bytes: number}} Work
 * @typedef {{volume: string, offset: number, length: number}} Lost
 * @typedef {{at_ms: number, text: string}} PoolEvent
 * @typedef {{name: string, layout: string, redundancy: number, health: string, problems: string[], read_only: boolean,
 *   capacity_bytes: number, used_bytes: number, available_bytes: number, disks: Disk[], volumes: Volume[],
 *   lost: Lost[], work: Work[], events: PoolEvent[], replicas: Replica[],
 *   scrub: {last_finished: string | null}}} Status
 */

const MAX_ROWS = 200;
const MAX_TAGS = 8;
/** @type {Record<string, string>} */
const TONES = {
  healthy: "good", online: "good", degraded: "warn", rebuilding: "warn", leaving: "warn", suspect: "warn",
  failed: "bad", missing: "bad",
};
/** When the cluster started, by this browser's clock. */
let startedMs = 0;

/** @type {(id: string) => HTMLElement} */
const place = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Leaves equal content alone, so that text being selected stays selected.
 * @type {(id: string, children: (Node | string)[]) => void}
 */
function fill(id, children) {
  const nodes = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  const old = place(id).childNodes;
  const same = old.length === nodes.length && nodes.every((node, index) => node.isEqualNode(old[index]));
  if (!same) place(id).replaceChildren(...nodes);
}

/** @type {(...children: (Node | string)[]) => HTMLElement} */
const cell = (...children) => element("td", "", ...children);

/** @type {(value: number | string) => HTMLElement} */
const figure = (value) => element("td", "number", String(value));

/** @type {(state: string) => HTMLElement} */
const pill = (state) => element("span", `pill ${TONES[state] ?? ""}`, state);

/** @type {(part: number, whole: number) => HTMLElement} */
const gauge = (part, whole) =>
  cell(bar(whole, ["first", part]), element("div", "quiet", `${bytes(part)} of ${bytes(whole)}`));

/** @type {<T>(items: T[], row: (item: T, index: number) => HTMLElement[]) => HTMLElement[]} */
function rows(items, row) {
  const shown = items.slice(0, MAX_ROWS).map((item, index) => element("tr", "", ...row(item, index)));
  if (items.length && items.length <= MAX_ROWS) return shown;
  const note = element("td", "quiet", items.length ? `and ${items.length - MAX_ROWS} more` : "None");
  note.setAttribute("colspan", "8");
  return [...shown, element("tr", "", note)];
}

/** @type {(names: string[]) => HTMLElement} */
function tags(names) {
  const note = names.length > MAX_TAGS ? `and ${names.length - MAX_TAGS} older` : names.length ? "" : "none";
  const newest = names.slice(-MAX_TAGS).reverse();
  return cell(...newest.map((name) => element("span", "tag", name)), element("span", "quiet", note));
}

/** @type {(disk: Disk, stats: import("./graph.js").DiskStats | null) => HTMLElement[]} */
function diskRow(disk, stats) {
  const kinds = Object.entries({ read: disk.read_errors, write: disk.write_errors, checksum: disk.checksum_errors });
  const errors = kinds.filter(([, count]) => count).map(([kind, count]) => element("div", "", `${count} ${kind}`));
  const remarks = [disk.fast && "fast", disk.slow && "much slower than the others", disk.detail];
  return [
    cell(element("b", "", disk.name), element("div", "path", disk.path)),
    cell(pill(disk.state), element("div", "quiet", ...prose(remarks.filter(Boolean).join(", ")))),
    gauge(disk.allocated_bytes, disk.size_bytes),
    figure(stats ? byteRate(stats.reads.bytes_per_second) : "–"),
    figure(stats ? byteRate(stats.writes.bytes_per_second) : "–"),
    figure(stats ? stats.queue_depth : "–"),
    errors.length ? element("td", "number toned bad", ...errors) : figure(0),
    figure(disk.repairs),
  ];
}

/** @type {(volume: Volume) => HTMLElement[]} */
const volumeRow = (volume) => [
  cell(element("b", "", volume.name), element("span", "quiet", volume.replica ? " replica" : volume.thin ? " thin" : ""),
    element("span", "quiet", volume.locked ? " locked" : volume.encrypted ? " unlocked" : "")),
  gauge(volume.used_bytes, volume.size_bytes),
  tags(volume.snapshots),
  tags(volume.clients),
];

/** @type {(replica: Replica) => HTMLElement[]} */
const replicaRow = ({ volume, target, snapshot, age_seconds: age, partial }) => [
  cell(element("b", "", target ? `${target.pool}/${target.volume}` : volume),
    element("span", "quiet", target ? ` of ${volume}` : " in this pool")),
  cell(snapshot ?? "none", element("span", "quiet", partial ? ` and part of ${partial}` : "")),
  figure(age === null ? "–" : period(age)),
];

/** @type {(time: number | string) => string} */
const localTime = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

/** The newest come first, so that they are the ones shown. @type {(volumes: Volume[]) => HTMLElement[]} */
function snapshotRows(volumes) {
  const all = volumes.flatMap((volume) => volume.snapshot_details.map((it) => ({ ...it, volume: volume.name })));
  all.reverse().sort(({ created: a }, { created: b }) => (a === b ? 0 : (a ?? "") < (b ?? "") ? 1 : -1));
  return rows(all, ({ volume, name, id, created }) => [
    cell(element("b", "", `${volume}@${name}`)),
    cell(created ? element("time", "", localTime(created)) : element("span", "quiet", "unknown")),
    cell(element("span", "path", id ?? "unknown")),
  ]);
}

/** @type {(work: Work, isPaused: boolean) => HTMLElement} */
function progress({ kind, done_bytes: done, total_bytes: total }, isPaused) {
  const title = element("b", "", isPaused ? `${kind} (paused)` : kind);
  const amount = total ? `${percent(Math.min(1, done / total))} · ${bytes(done)} of ${bytes(total)}` : "starting";
  return element("div", "", element("div", "spread", title, amount), bar(total, ["warn", done]));
}

/** @type {(status: Status) => HTMLElement[]} */
function space({ capacity_bytes: capacity, used_bytes: used, available_bytes: available }) {
  const reserved = Math.max(0, capacity - used - available);
  const keys = element("div", "keys", key("first", "used", bytes(used)),
    key("faint", "reserved by volumes", bytes(reserved)), key("empty", "available", bytes(available)));
  const whole = element("span", "quiet", `${bytes(capacity)} after parity and reserves`);
  return [bar(capacity, ["first", used], ["faint", reserved]), element("div", "spread", keys, whole)];
}

/** @type {(event: PoolEvent) => HTMLElement} */
function eventRow({ at_ms, text }) {
  return element("li", "", element("time", "", localTime(startedMs + at_ms)), element("span", "", ...prose(text)));
}

/** @type {(status: Status, stats: import("./graph.js").Stats) => void} */
function render(status, stats) {
  const current = record(stats);
  const started = Date.now() - stats.uptime_seconds * 1000;
  if (Math.abs(started - startedMs) > 2000) startedMs = started;
  const protection = status.redundancy ? `${status.redundancy}-disk redundancy` : "no redundancy";
  const facts = [status.layout, counted(status.disks.length, "disk")];
  if (status.health === "healthy") facts.push(protection);
  if (status.read_only) facts.push("read-only");
  if (status.scrub.last_finished) facts.push(`scrubbed ${localTime(status.scrub.last_finished)}`);
  facts.push(`up ${period(stats.uptime_seconds)}`);

  document.title = `${status.name}: ${status.health} · Holdfast`;
  fill("name", [status.name]);
  fill("health", [pill(status.health)]);
  fill("summary", [facts.join(" · ")]);
  fill("problems", status.problems.map((text) => element("p", `notice ${TONES[status.health]}`, ...prose(text))));
  place("work-card").hidden = !status.work.length;
  fill("work", status.work.map((work) => progress(work, status.read_only)));
  place("lost-card").hidden = !status.lost.length;
  fill("lost", rows(status.lost, (range) => [cell(range.volume), figure(range.offset), figure(bytes(range.length))]));
  fill("space", space(status));
  fill("graphs", graphs(stats.uptime_seconds));
  fill("disks", rows(status.disks, (disk, index) => diskRow(disk, current ? stats.disks[index] : null)));
  fill("volumes", rows(status.volumes, volumeRow));
  place("replicas-card").hidden = !status.replicas.length;
  fill("replicas", rows(status.replicas, replicaRow));
  place("snapshots-card").hidden = !status.volumes.some((volume) => volume.snapshots.length);
  fill("snapshots", snapshotRows(status.volumes));
  fill("events", status.events.length ? status.events.map(eventRow).reverse() : [element("li", "quiet", "None")]);
}

/** Old figures must not pass for a healthy pool. @type {(why: string | null) => void} */
function showOutage(why) {
  place("offline").hidden = why === null;
  document.querySelector("main")?.classList.toggle("stale", why !== null);
  if (why === null) return;
  document.title = "Not answering · Holdfast";
  fill("health", [pill("unknown")]);
  fill("offline", [`The cluster is not answering (${why}). What follows is the last that it said.`]);
}

/** @returns {Promise<void>} */
async function refresh() {
  try {
    const response = await fetch("live.json", { signal: AbortSignal.timeout(8000) });
    if (!response.ok) throw new Error((await response.text()).trim());
    const { status, stats } = await response.json();
    render(status, stats);
    showOutage(null);
  } catch (error) {
    showOutage(error instanceof Error ? error.message : String(error));
  }
}

/** @returns {Promise<void>} */
async function watch() {
  for (;;) {
    await refresh();
    do await new Promise((resume) => setTimeout(resume, 1000));
    while (document.hidden);
  }
}

watch();
