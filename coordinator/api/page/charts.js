// The pictures: four Plotly charts and the grid of servers.

const WINDOW_SECONDS = 10;
const NO_TRAFFIC = { rate: 0, lost: null, offload: null, byteOffload: null };

/** The shares and the rate between the sample at `end` and the one about `seconds` before it. */
export function figuresAt(history, end, seconds) {
  if (end < 0) return NO_TRAFFIC;
  let start = end;
  while (start > 0 && history[end][0] - history[start][0] < seconds) start--;
  const [time, requests, losses, copies, bytes, originBytes] = history[end].map((value, i) => value - history[start][i]);
  if (!(requests > 0)) return NO_TRAFFIC;
  return {
    rate: requests / time,
    lost: losses / requests,
    offload: 1 - (losses + copies) / requests,
    byteOffload: bytes > 0 ? 1 - originBytes / bytes : null,
  };
}

export function drawHistory(history, predicted, bound) {
  const x = history.map(([seconds]) => seconds);
  const figures = history.map((_, end) => figuresAt(history, end, WINDOW_SECONDS));
  const span = [Math.min(x[0] ?? 0, -30), 0];
  const level = (name, value, color, dash) => line(name, span, [value, value], color, { dash });
  const references = (turn, limit) => predicted ? [
    level("static model", turn(predicted.inefficiency), "orange", "dash"),
    level(limit, turn(predicted.floor), "green", "dot"),
  ] : [];
  const xaxis = { range: span, ticksuffix: " s" };
  const tickformat = ".3~%";
  plot(
    "losses-chart",
    [line("live", x, figures.map((f) => f.lost), "blue"), ...references((v) => v, "floor")],
    xaxis, { tickformat, rangemode: "tozero" },
  );
  plot(
    "offload-chart",
    [
      line("bytes", x, figures.map((f) => f.byteOffload), "blue"),
      line("requests", x, figures.map((f) => f.offload), "faint", { width: 1 }),
      ...references((v) => 1 - v, "ceiling"),
      ...bound === null ? [] : [level("bound on bytes", bound, "green", "dot")],
    ],
    xaxis, { tickformat },
  );
}

export function drawRanks(ranks) {
  const steps = ranks.rank.at(-1) > 200 ? [1] : [1, 2, 5];
  const tickvals = [1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((power) => steps.map((step) => step * power));
  const xaxis = { type: "log", tickvals, tickformat: "~s", title: { text: "rank", standoff: 4 } };
  const dots = (y, color) => [{ ...line("", ranks.rank, y, color, { width: 1 }), mode: "lines+markers", marker: { size: 4 } }];
  plot("replicas-chart", dots(ranks.replicas, "blue"), xaxis, { rangemode: "tozero" });
  plot("loss-rates-chart", dots(ranks.loss_rates, "orange"), xaxis, { range: [0, 1.05 * Math.max(...ranks.loss_rates) || 1] });
}

/** `idle` has a 1 for each server with a free stream and a 0 for each full one. */
export function drawGrid(idle) {
  const canvas = document.getElementById("grid");
  const width = canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  const height = canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  let side = Math.floor(40 * devicePixelRatio);
  while (side > 1 && Math.floor(width / side) * Math.floor(height / side) < idle.length) side--;
  const columns = Math.floor(width / side), filled = side - (side > 12 ? 2 : side > 3 ? 1 : 0);
  const context = canvas.getContext("2d"), colors = [colorOf("blue"), colorOf("line")];
  [...idle].forEach((state, i) => {
    context.fillStyle = colors[state];
    context.fillRect(i % columns * side, Math.floor(i / columns) * side, filled, filled);
  });
}

function line(name, x, y, color, style = {}) {
  return { name, x, y, mode: "lines", line: { color: colorOf(color), width: 2, ...style } };
}

function plot(id, traces, xaxis, yaxis) {
  const axis = { gridcolor: colorOf("line"), zeroline: false, fixedrange: true, automargin: true, ticklabelstandoff: 6 };
  const layout = {
    margin: { l: 10, r: 16, t: 6, b: 10 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colorOf("faint"), family: "system-ui, sans-serif" },
    showlegend: traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
  };
  Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

/** A colour of the style sheet, as the current light or dark scheme resolves it. */
function colorOf(name) {
  const probe = document.querySelector(".key");
  probe.style.color = `var(--${name})`;
  return getComputedStyle(probe).color;
}
