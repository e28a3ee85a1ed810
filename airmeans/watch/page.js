"use strict";

const EVERY_MS = 1000, TRAIL = 20, LOWEST_DB = -60;
// The browser may share the run's cores, so the plots take at most this share of one.
const DRAWING_SHARE = 0.04, LONGEST_REST_MS = 5000;
const BLUE = "#1f5fa8";
const ROLES = [["e", "empty", "#777777", 3], ["d", "payload", BLUE, 3], ["x", "erased", "#c0392b", 5], ["p", "pilots", "#d9731a", 8]];
const byId = (id) => document.getElementById(id);
const drawnFrom = {};
let trail = [], nextDrawingMs = 0;

// Plotly reads a little HTML in its labels, and a user's text must stay text.
const asText = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const signed = (value) => (value == null ? "" : (value > -0.05 ? "+" : "-") + Math.abs(value).toFixed(1));

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Draws a panel only if what it shows has changed, and hides it if there is nothing to show.
function panel(id, source, draw) {
  const key = JSON.stringify(source ?? null), section = byId(id).closest("section");
  if (key === drawnFrom[id]) return;
  drawnFrom[id] = key;
  if (section.hidden !== !source) requestAnimationFrame(() => dispatchEvent(new Event("resize")));
  section.hidden = !source;
  if (source) draw(source);
}

function plot(id, traces, x, y) {
  const axis = ({ text, ...rest }) => ({ title: { text, standoff: 6 }, automargin: true, zeroline: false, ...rest });
  const layout = {
    margin: { l: 10, r: 10, t: 10, b: 10 },
    xaxis: axis(x),
    yaxis: axis(y),
    showlegend: id === "spectrum",
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemsizing: "constant", entrywidth: 46, font: { size: 11 } },
  };
  Plotly.react(id, traces, layout, { staticPlot: true, responsive: true });
}

function frequencyAxis(air) {
  const half = air.sample_rate_hz / 2e3;
  return { text: `kHz from ${air.carrier_hz / 1e6} MHz`, range: [-half, half] };
}

function drawSpectrum(air) {
  const count = air.spectrum_db.length, bins = [...air.spectrum_db.keys()];
  const traces = ROLES.map(([role, name, color, size]) => {
    const own = bins.filter((bin) => air.roles[bin] === role);
    const x = own.map((bin) => ((bin / count - 0.5) * air.sample_rate_hz) / 1e3);
    const y = own.map((bin) => air.spectrum_db[bin]);
    // One path of tiny strokes draws far faster than a marker for each tone.
    const dots = (values, nudge) => (own.length ? values.flatMap((v) => [v, v + nudge, null]) : [null]);
    if (size < 5) return { name, x: dots(x, 0), y: dots(y, 0.7), mode: "lines", line: { color, width: 2.5 } };
    return { name, x: own.length ? x : [null], y: own.length ? y : [null], mode: "markers", marker: { color, size } };
  });
  plot("spectrum", traces, frequencyAxis(air), { text: "dB over a node's tone", range: [-35, 30] });
}

function drawWaterfall(air) {
  const z = air.waterfall.map((row) => Array.from(atob(row), (c) => c.charCodeAt(0) + LOWEST_DB)).reverse();
  const dx = air.sample_rate_hz / 1e3 / z[0].length, x0 = dx / 2 - air.sample_rate_hz / 2e3;
  const colorbar = { thickness: 8, title: { text: "dB" } };
  const trace = { type: "heatmap", z, x0, dx, zmin: -25, zmax: 20, colorscale: "Viridis", colorbar };
  plot("waterfall", [trace], frequencyAxis(air), { text: "captures ago" });
}

function drawNodes(nodes) {
  byId("nodes").replaceChildren(...nodes.map((node) => {
    const row = element("tr", ""), state = element("td", node.state, node.state === "on air" ? "good" : "bad");
    row.append(element("td", node.name), state, element("td", signed(node.power_db)), element("td", signed(node.offset_ppm)));
    return row;
  }));
}

function drawCentroids({ centroids, features }) {
  const [x, y = x.map((_, cluster) => cluster)] = centroids;
  trail = [...trail.slice(-TRAIL), { x, y }];
  const past = { x: trail.flatMap((p) => p.x), y: trail.flatMap((p) => p.y) };
  const traces = [
    { ...past, mode: "markers", marker: { color: "#9db9d8", size: 5 } },
    { x, y, mode: "markers", marker: { color: "black", size: 9, symbol: "x" } },
  ];
  plot("centroids", traces, { text: asText(features[0]) }, { text: asText(features[1] ?? "cluster") });
}

// Each curve has a section of its own, made when the run first logs it.
function drawCurves(curves) {
  const sections = [...document.querySelectorAll("section.curve")];
  for (let n = 0; n < Math.max(curves.length, sections.length); n++) {
    if (!sections[n]) {
      sections[n] = element("section", "", "curve");
      sections[n].append(element("h2", ""), Object.assign(element("div", "", "plot"), { id: `curve-${n}` }));
      byId("warnings").closest("section").before(sections[n]);
      requestAnimationFrame(() => dispatchEvent(new Event("resize")));
    }
    panel(`curve-${n}`, curves[n], ([name, x, y]) => {
      sections[n].firstChild.textContent = name === "inertia" ? "Inertia" : name;
      const low = Math.min(...y), high = Math.max(...y), wide = high > (name === "inertia" ? 4 : 30) * low && low > 0;
      const logScale = { type: "log", dtick: high < 300 * low ? "D2" : 1, tickformat: low < 1 ? ".2~g" : ".2~s" };
      plot(`curve-${n}`, [{ x, y, line: { color: BLUE, width: 1.5 } }], { text: "round" }, { text: asText(name), ...(wide && logScale) });
    });
  }
}

function showStatus(text) {
  const good = ["running", "finished", "converged", "passed"].includes(text);
  Object.assign(byId("status"), { textContent: text, className: good ? "good" : "bad" });
}

function show(state) {
  const { air, curves = [] } = state;
  const latest = new Map(curves.map(([name, , y]) => [name, y.at(-1)]));
  for (const [name, value] of Object.entries(state.finals ?? {})) if (value != null) latest.set(name, value);
  document.title = `airmeans: ${state.name}`;
  byId("name").textContent = state.name;
  showStatus(state.status);
  byId("progress").textContent = [
    state.round != null && `round ${state.round}${state.rounds ? ` of ${state.rounds}` : ""}`,
    ...[...latest].map(([name, value]) => `${name} ${Number(value.toPrecision(6))}`),
  ].filter(Boolean).join(", ");
  panel("nodes", air?.nodes?.length ? air.nodes : null, drawNodes);
  byId("sharing").textContent = air?.sharing ?? "";
  panel("warnings", state.warnings ?? [], (all) => byId("warnings").replaceChildren(...all.map(([at, text]) => element("p", `${at} ${text}`))));
  const beganMs = performance.now();
  if (beganMs < nextDrawingMs) return;
  drawPlots(state);
  nextDrawingMs = beganMs + Math.min((performance.now() - beganMs) / DRAWING_SHARE, LONGEST_REST_MS);
}

function drawPlots({ air, centroids, features, curves = [] }) {
  const heard = air?.waterfall?.length ? air : null;
  panel("spectrum", heard?.spectrum_db, () => drawSpectrum(air));
  panel("waterfall", heard?.waterfall.at(-1), () => drawWaterfall(air));
  panel("centroids", centroids && { centroids, features }, drawCentroids);
  drawCurves(curves);
}

async function follow() {
  let state;
  try {
    state = document.hidden ? null : await (await fetch("state.json")).json();
  } catch {
    showStatus("airmeans watch has ended");
  }
  setTimeout(follow, EVERY_MS);
  if (state) show(state);
}

follow();
