// The zones' recent traffic: two headline figures, a row for each zone, and the largest flows.

import { count, element, fillTable, percent, size } from "./cells.js";

const named = (zone) => zone || "(no zone)";
const whole = (share) => share === null ? "–" : `${count(100 * share)}%`;

/** `zones` is null in a cluster without zones. */
export function showZones(zones) {
  for (const part of document.querySelectorAll(".zoned")) part.hidden = !zones;
  if (!zones) return;
  const { seconds, rows, flows, cross_zone_bytes: crossing } = zones;
  const rate = (bytes) => seconds ? `${size(bytes / seconds)}/s` : "–";
  const listed = flows.reduce((sum, [, , bytes]) => sum + bytes, 0);
  const texts = {
    "local-share": percent(zones.local_share),
    "cost": percent(zones.cost),
    "cross-zone-cost": zones.cross_zone_cost,
    "zones-shown": rows.length < zones.count ? `These are the busiest ${count(rows.length)} of ${count(zones.count)} zones.` : "",
    "flows-about": !crossing ? "Nothing has crossed between zones lately."
      : `${rate(crossing)} in all.${listed < crossing ? ` These ${flows.length} largest flows are ${whole(listed / crossing)} of it.` : ""}`,
  };
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
  for (const span of document.querySelectorAll(".zone-seconds")) span.textContent = count(seconds);
  fillTable("zone-rows", rows.map((zone) => [
    named(zone.name), count(zone.servers), rate(zone.bytes), meter(zone.local_share, whole(zone.local_share), "green"),
    whole(zone.cost), rate(zone.bytes_in), rate(zone.bytes_out),
  ]));
  fillTable("flow-rows", flows.map(
    ([source, destination, bytes]) => [named(source), named(destination), meter(bytes / flows[0][2], rate(bytes), "orange")],
  ));
}

/** A figure, over a bar that fills `share` of its cell. */
function meter(share, text, color) {
  const cell = Object.assign(document.createElement("div"), { className: "meter", textContent: text });
  cell.style.setProperty("--filled", `${100 * share}%`);
  cell.style.setProperty("--color", `var(--${color})`);
  return cell;
}
