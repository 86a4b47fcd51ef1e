// Puts the chosen series into the figure of chart.py. The user's text is only ever set as text.
"use strict";

const MOST_MATCHES = 12;
const LEAST_STEPS_IN_VIEW = 48;
const HORIZONS_IN_VIEW = 5;
const DAY = 86400000;

const element = (id) => document.getElementById(id);
const allSeries = JSON.parse(element("series-data").textContent);
const dated = element("chart").dataset.dated === "1";
const number = (value) => value?.toLocaleString("en", { maximumSignificantDigits: 12 });
const interval = (low, high) => (low === high ? "" : `(${number(low)} to ${number(high)})`);
let models;

function timesOf({ first, unit, gaps, steps }) {
  const times = [first];
  for (let k = 1; k < steps; k++) times.push(times[k - 1] + unit * (gaps[k - 1] ?? 1));
  return times;
}

function when(time) {
  if (!dated) return `step ${time}`;
  const text = new Date(time).toISOString();
  return time % DAY ? text.slice(0, 19).replace("T", " ").replace(/:00$/, "") : text.slice(0, 10);
}

function withText(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

// Each point is [position, value, words].
function draw(name, times, points) {
  models.get_model_by_name(name).data = {
    x: points.map(([at]) => times[at]),
    y: points.map(([, value]) => value ?? NaN),
    label: points.map(([at, , words]) => `${when(times[at])}: ${words}`),
  };
}

function drawForecasts(name, times, windows) {
  const points = windows.flatMap(({ at, mean, low, high }) => [
    ...mean.map((v, k) => [at + k, v, `${name} ${number(v)} ${interval(low[k], high[k])}`.trim()]),
    [at, null, ""], // a gap, so that windows are not joined
  ]);
  draw(name, times, points);
  const spans = windows.map(({ at, mean }) => times.slice(at, at + mean.length));
  models.get_model_by_name(`${name} bands`).data = {
    x: spans.map((span) => [...span, ...span.slice().reverse()]),
    y: windows.map(({ low, high }) => [...low, ...high.slice().reverse()]),
  };
}

// The axis of values follows what is in view, so that an old spike does not flatten the rest.
function fitValues() {
  const { start, end } = models.get_model_by_name("time");
  let [low, high] = [Infinity, -Infinity];
  for (const name of ["observed", "backtest", "forecast", "backtest bands", "forecast bands"]) {
    const { x, y } = models.get_model_by_name(name).data;
    const times = x.flat();
    y.flat().forEach((value, k) => {
      if (times[k] >= start && times[k] <= end && !Number.isNaN(value)) {
        [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    });
  }
  if (low > high) return;
  const margin = (high - low || Math.abs(high) || 1) / 20;
  const range = { start: low - margin, end: high + margin };
  models.get_model_by_name("value").setv({ ...range, reset_start: range.start, reset_end: range.end });
}

// The steps of a gap come before those that the user asked for, and are left out.
function tabulate(times, { at, mean, low, high }) {
  const table = element("steps");
  const rows = mean.map((value, k) => {
    const cells = [when(times[at + k]), number(value) ?? "", interval(low[k], high[k]).slice(1, -1)];
    const row = document.createElement("tr");
    row.append(...cells.map((text) => withText("td", text)));
    return row;
  });
  table.replaceChildren(...rows.slice(-table.dataset.length));
}

function show({ id, time, values, forecast, backtest, masked, events, notes }) {
  const times = timesOf(time);
  const ahead = forecast[0]?.mean ?? [];
  draw("observed", times, values.map((value, at) => [at, value, number(value)]));
  draw("masked", times, masked.map((at) => [at, values[at], "masked for the models"]));
  draw("events", times, events.map(([at, names]) => [at, ahead[at - values.length], names]));
  drawForecasts("backtest", times, backtest);
  drawForecasts("forecast", times, forecast);

  const inView = Math.max(LEAST_STEPS_IN_VIEW, HORIZONS_IN_VIEW * (times.length - values.length));
  const start = times[Math.max(times.length - inView, 0)];
  const end = times.at(-1) + (times.at(-1) - start) / 100;
  models.get_model_by_name("time").setv({ start, end, reset_start: times[0], reset_end: end });
  fitValues();
  if (forecast.length) tabulate(times, forecast[0]);
  element("name").textContent = id;
  element("notes").replaceChildren(...notes.map((note) => withText("li", note)));
}

function search() {
  const query = element("search").value.trim().toLowerCase();
  const isExact = ({ id }) => id.toLowerCase() === query;
  const found = allSeries.filter(({ id }) => id.toLowerCase().includes(query));
  found.sort((a, b) => isExact(b) - isExact(a));
  const buttons = found
    .slice(0, MOST_MATCHES)
    .map((series) => Object.assign(withText("button", series.id), { onclick: () => show(series) }));
  const more = found.length - buttons.length;
  const rest = !found.length ? "No series in this report matches." : more ? `and ${number(more)} more` : "";
  element("matches").replaceChildren(...buttons, withText("span", rest));
  if (found.length) show(found[0]);
}

Bokeh.embed.embed_item(JSON.parse(element("figure-data").textContent)).then(() => {
  models = Bokeh.documents[0];
  models.get_model_by_name("time").change.connect(fitValues);
  element("search").addEventListener("input", search);
  for (const link of document.querySelectorAll("[data-series]")) {
    link.addEventListener("click", () => show(allSeries[link.dataset.series]));
  }
  search();
});
