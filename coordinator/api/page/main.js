// Polls the coordinator and fills in the page. Text from the cluster is only ever set as text.

import { count, element, fillTable, percent, size } from "./cells.js";
import { drawGrid, drawHistory, drawRanks, figuresAt } from "./charts.js";
import { describe, setUpSwitch } from "./policy.js";
import { showZones } from "./zones.js";

const REASONS = {
  busy: "All holders were busy",
  not_stored: "No edge stored the content",
  refused: "The edge could not serve it",
};

let updatedAt = null;

function show({ stats, policy, contents, is_fleet, predicted, bound, history, ranks, idle, lrl, cut, set_aside, zones }) {
  const latest = (seconds) => figuresAt(history, history.length - 1, seconds), recent = latest(30);
  const texts = {
    "about": `region ${stats.region} · ${count(contents)} contents · ${count(stats.requests)} requests`,
    "offload": percent(recent.byteOffload),
    "lost": percent(recent.lost),
    "rate": count(latest(5).rate),
    "busy": `${count(stats.busy_streams)} / ${count(stats.streams)}`,
    "policy": describe(policy),
    "loss-rates-about": `Losses a second for each content, over the last ${count(ranks.seconds)} s.`,
    "set-aside-about": `${count(stats.set_aside)} in all. They get no traffic until they pass a trial.`,
    "advice": stats.advice ?? "",
    "not-stored-about": `Since this region's state was created, viewers got ${size(stats.bytes)}, the data center sent ${size(stats.data_center_bytes)} and the origin ${size(stats.origin_bytes)}.`,
    "grid-about": idle.length < stats.servers ? `· the first ${count(idle.length)}` : "",
  };
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
  const [longestAgo, last] = lrl.map((end) => end.map(
    (each) => [each.slice_size ? withBar(each) : each.id, `× ${count(each.replicas)}`],
  ));
  element("cut").hidden = element("cut-about").hidden = !cut.length;
  fillTable("cut-contents", cut.map(
    (each) => [each.id, size(each.size), `${count(each.stored_slices)} / ${count(each.slices)}`, heldBar(each)],
  ));
  fillTable("lrl-old", longestAgo);
  fillTable("lrl-new", last);
  fillTable("reasons", Object.entries(stats.losses_by_reason).map(
    ([reason, losses]) => [REASONS[reason], count(losses), percent(losses / (stats.losses || 1))],
  ));
  const notStored = Object.entries(stats.not_stored_bytes_by_reason).sort(([, a], [, b]) => b - a);
  element("not-stored").hidden = !notStored.length;
  element("advice").hidden = !stats.advice;
  fillTable("not-stored-reasons", notStored.map(
    ([reason, bytes]) => [reason, count(stats.not_stored_by_reason[reason]), size(bytes), percent(bytes / (stats.bytes || 1))],
  ));
  element("set-aside").hidden = !stats.set_aside;
  fillTable("faults", set_aside);
  element("fleet").hidden = !is_fleet;
  element("model-about").hidden = !predicted;
  fillTable("classes", stats.classes.map((each) => [
    each.name, count(each.servers), size(each.storage), count(each.streams), `${count(100 * each.utilisation)}%`, size(each.bytes),
  ]));
  showZones(zones);
  drawHistory(history, predicted, bound);
  drawRanks(ranks);
  drawGrid(idle);
}

// A bar as long as the content, with a block for each part that the edges hold.
function heldBar(content) {
  const bar = Object.assign(document.createElement("div"), { className: "held", role: "img" });
  bar.ariaLabel = bar.title = `${size(content.stored_bytes)} of ${size(content.size)} is held`;
  const most = Math.max(...content.held.map((part) => part.replicas));
  for (const { start, stop, stored_bytes, replicas } of content.held) {
    const block = bar.appendChild(document.createElement("span")), filled = stored_bytes / (stop - start);
    block.title = `${size(start)} to ${size(stop)}: × ${count(replicas)}${filled < 1 ? ", with gaps" : ""}`;
    Object.assign(block.style, {
      left: `${100 * start / content.size}%`,
      width: `${100 * (stop - start) / content.size}%`,
      height: `${Math.max(100 * filled, 25)}%`,
      opacity: 0.4 + 0.6 * replicas / most,
    });
  }
  return bar;
}

function withBar(content) {
  const both = Object.assign(document.createElement("div"), { textContent: content.id, title: content.id });
  both.append(heldBar(content));
  return both;
}

function warn(text, isStale) {
  Object.assign(element("problem"), { textContent: text, hidden: !text });
  document.querySelector("main").classList.toggle("stale", isStale);
}

async function refresh() {
  let data;
  try {
    const response = await fetch("dashboard/data", { signal: AbortSignal.timeout(4000) });
    if (!response.ok) throw new Error(response.statusText);
    data = await response.json();
  } catch {
    const shown = updatedAt ? ` These figures are from ${updatedAt.toLocaleTimeString()}.` : "";
    return warn(`The coordinator is unreachable. Trying again.${shown}`, true);
  }
  const failure = data.stats?.policy_failure;
  const warnings = [
    data.problems.length && `Not ready: ${data.problems.join("; ")}.`,
    failure && `The policy failed, and a static one stands in: ${failure}.`,
  ];
  warn(warnings.filter(Boolean).join(" "), !data.stats);
  if (data.stats) {
    updatedAt = new Date();
    show(data);
  }
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, 1000);
  }
}

setUpSwitch(element("switch"));
poll();
