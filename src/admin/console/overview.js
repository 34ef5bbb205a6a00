// What became of guarded requests.

import { get } from "./api.js";
import { address, badge, box, card, h, heading, number, select, share, soft, span, table, userLink, when, words } from "./dom.js";
import { eventLink } from "./events.js";

/** In minutes. @type {Record<string, number>} */
const RANGES = { "10 min": 10, "1 h": 60, "24 h": 1440, "7 d": 10_080, "30 d": 43_200 };
const OUTCOMES = ["allowed", "held", "denied"];
const ENDINGS = ["passed", "abandoned", "failed"];

/** @param {import("./dom.js").Visit} visit */
export async function overview({ query, apps }) {
  const { app = "" } = query;
  const range = Object.hasOwn(RANGES, query.range ?? "") ? query.range : "24 h";
  const scope = { app, from: new Date(Date.now() - RANGES[range] * 60_000).toISOString() };
  const [traffic, open] = await Promise.all([
    get("overview", scope),
    get("fraud/events", { ...scope, status: "open", sort: "-severity", page_size: "5" }),
  ]);
  const ranges = Object.keys(RANGES).map((name) =>
    h("a", { href: address("overview", { app, range: name }), "aria-current": name === range && "true" }, name),
  );
  const choice = select("app", Object.fromEntries([["", "All apps"], ...apps.map((name) => [name, name])]), app);
  choice.ariaLabel = "App";
  choice.addEventListener("change", () => (location.hash = address("overview", { app: choice.value, range })));
  const tiles = [...OUTCOMES, ...ENDINGS].map((fate) => {
    const total = traffic.series.reduce((/** @type {number} */ sum, /** @type {any} */ step) => sum + step[fate], 0);
    return box("card", key(fate), h("strong", {}, number(total)));
  });
  const urgent = table("Open events", open.items, {
    Rule: eventLink,
    Severity: (it) => badge(it.severity),
    User: userLink,
    From: (it) => it.request.place || it.request.ip,
    "First seen": (it) => when(it.time),
  });
  const named = (/** @type {any} */ row) => (apps.length > 1 ? `${row.app} / ${row.name}` : row.name);
  return [
    heading("Overview", apps.length > 1 && choice, box("ranges", ranges)),
    box("tiles", tiles),
    box("halves", chart("Guarded requests", traffic, OUTCOMES), chart("How holds ended", traffic, ENDINGS)),
    card("Most severe open events", urgent),
    breakdown("Routes", traffic.routes, named),
    breakdown("Rules and signals", traffic.rules, named),
  ];
}

/** @param {string} fate */
const key = (fate) => h("span", { class: "key soft", "--fill": `var(--${fate})` }, words(fate));

/** @param {any} row @param {string[]} fates */
const sum = (row, fates) => fates.reduce((total, fate) => total + row[fate], 0);

/** @param {string} title @param {{ series: any[], step_seconds: number }} traffic @param {string[]} fates */
function chart(title, { series, step_seconds }, fates) {
  const most = Math.max(0, ...series.map((step) => sum(step, fates)));
  const columns = series.map((step) => {
    const title = `${when(step.time).textContent}: ${fates.map((fate) => `${step[fate]} ${fate}`).join(", ")}`;
    return h("div", { title }, fates.map((fate) => share(step[fate], most, fate)));
  });
  const peak = `Peak of ${number(most)} in ${span(step_seconds)}`;
  return card(
    title,
    box("heading", box("row", fates.map(key)), soft(peak)),
    h("div", { class: "chart", role: "img", "aria-label": `${title} over time. ${peak}.` }, columns),
    box("heading", soft(series[0] && when(series[0].time)), soft("now")),
  );
}

/** @param {string} title @param {any[]} rows @param {(row: any) => string} named */
function breakdown(title, rows, named) {
  const sorted = rows.toSorted((a, b) => sum(b, OUTCOMES) - sum(a, OUTCOMES));
  const most = sorted[0] && sum(sorted[0], OUTCOMES);
  const bar = (/** @type {any} */ row) => box("bar", OUTCOMES.map((fate) => share(row[fate], most, fate)));
  const counts = [...OUTCOMES, ...ENDINGS].map((fate) => [words(fate), (/** @type {any} */ row) => number(row[fate])]);
  return card(title, table(title, sorted, { Name: named, Requests: bar, ...Object.fromEntries(counts) }));
}
