"use strict";

const EVERY_MS = 2000, TRAIL = 20, LOWEST_DB = -60;
// The browser may share the run's cores, so the plots take at most this share of one.
const DRAWING_SHARE = 0.02, LONGEST_REST_MS = 8000;
const BLUE = "#1f5fa8", RED = "#c0392b";
const ROLES = [["e", "empty", "#777777", 3], ["d", "payload", BLUE, 3], ["x", "erased", RED, 5], ["p", "pilots", "#d9731a", 8]];
const byId = (id) => document.getElementById(id);
let drawnFrom = {}, trail = [], nextDrawingMs = 0, last;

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
    showlegend: traces.some((trace) => trace.name),
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemsizing: "constant", entrywidth: id === "spectrum" ? 40 : 0, font: { size: 11 } },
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
  plot("spectrum", traces, frequencyAxis(air), { text: "dB over a node's tone", range: [-35, Math.max(30, ...air.spectrum_db)] });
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
    const row = element("tr", ""), state = element("td", node.state, node.is_troubled ? "bad" : node.state === "on air" ? "good" : "");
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
function drawCurves(curves, pooled, whole) {
  const sections = [...document.querySelectorAll("section.curve")];
  for (let n = 0; n < Math.max(curves.length, sections.length); n++) {
    if (!sections[n]) {
      sections[n] = element("section", "", "curve");
      sections[n].append(element("h2", ""), Object.assign(element("div", "", "plot"), { id: `curve-${n}` }));
      byId("earlier").closest("section").before(sections[n]);
      requestAnimationFrame(() => dispatchEvent(new Event("resize")));
    }
    panel(`curve-${n}`, curves[n] && [...curves[n], pooled, whole], ([name, x, y, devices]) => {
      sections[n].firstChild.textContent = name === "inertia" ? "Inertia" : name;
      const only = (isWhole) => y.map((value, at) => (devices[at] >= whole === isWhole ? value : null));
      const traces = [{ x, y: only(true), line: { color: BLUE, width: 1.5 }, showlegend: false }];
      if (devices.some((count) => count < whole)) traces.push({ name: "partial: devices missing", x, y: only(false), mode: "markers", marker: { color: RED, size: 3 } });
      if (pooled) traces.push({ name: "pooled k-means", x: [x[0], x.at(-1)], y: [pooled, pooled], mode: "lines", line: { color: "#555", width: 1, dash: "dash" } });
      const low = Math.min(...y), high = Math.max(...y), wide = high > (name === "inertia" ? 4 : 30) * low && low > 0;
      // SI prefixes would write 0.5 as "500m".
      const ticks = low < 1 ? { exponentformat: "e" } : {};
      const logScale = { type: "log", dtick: high < 300 * low ? "D2" : 1, tickformat: low < 2 ? ".3~g" : ".2~s" };
      plot(`curve-${n}`, traces, { text: "round" }, { text: asText(name), ...ticks, ...(wide && logScale) });
    });
  }
}

// Text that has not changed is left alone, so that it can be selected and copied.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function paragraphs(id, items, make = (text) => element("p", text)) {
  const key = JSON.stringify(items);
  if (byId(id).shown !== key) Object.assign(byId(id), { shown: key }).replaceChildren(...items.map(make));
}

function resultLine({ name, value, note }) {
  const line = element("p", `${name} `), number = Number(value?.toPrecision(6));
  line.append(element("strong", number.toLocaleString("en", { maximumSignificantDigits: 6 })), note && ` (${note})`);
  return line;
}

function show(state, isServed) {
  if (state.began_at !== last?.began_at) [drawnFrom, trail, nextDrawingMs] = [{}, [], 0];
  if (state.state !== last?.state) nextDrawingMs = 0;
  last = state;
  const isStale = !isServed && state.is_live;
  document.title = `airmeans: ${state.name}`;
  for (const id of ["name", "kind", "progress", "resume", "sharing"]) say(id, state[id]);
  say("status", isStale ? "airmeans watch has ended" : state.state);
  byId("status").className = isStale ? "bad" : state.tone;
  byId("report").hidden = !(state.report && isServed);
  paragraphs("results", state.results, resultLine);
  paragraphs("troubles", [...state.troubles, ...state.warnings]);
  paragraphs("notes", [
    !state.curves.length && state.why_no_curve,
    !state.air?.waterfall.length && state.why_no_air,
    !isServed && `airmeans watch has ended, so this page no longer changes.${state.report ? ` The report: ${state.report}` : ""}`,
  ].filter(Boolean));
  say("count", state.node_count);
  panel("nodes", state.nodes.length && !isStale ? state.nodes : null, drawNodes);
  paragraphs("earlier", state.earlier.map((each) => each.join(" ")));
  panel("earlier", state.earlier.length > 0, () => {});
  const beganMs = performance.now();
  if (document.hidden || beganMs < nextDrawingMs) return;
  drawPlots(state);
  nextDrawingMs = beganMs + Math.min((performance.now() - beganMs) / DRAWING_SHARE, LONGEST_REST_MS);
}

function drawPlots({ air, centroids, features, curves, pooled, whole_devices }) {
  const heard = air?.waterfall.length ? air : null;
  panel("spectrum", heard?.spectrum_db, () => drawSpectrum(air));
  panel("waterfall", heard?.waterfall.at(-1), () => drawWaterfall(air));
  panel("centroids", centroids && { centroids, features }, drawCentroids);
  drawCurves(curves, pooled, whole_devices);
}

async function follow() {
  const state = await fetch("state.json").then((answer) => answer.json()).catch(() => null);
  setTimeout(follow, EVERY_MS);
  if (state ?? last) show(state ?? last, Boolean(state));
}

follow();
