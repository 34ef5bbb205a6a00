// The list of events, with filters and bulk review.

import { get, post, saveCsv } from "./api.js";
import { action, badge, box, field, filters, h, heading, pager, say, select, table, userLink, when, words } from "./dom.js";

const PAGE = 25;
const SORTS = { "": "Newest", time: "Oldest", "-severity": "Most severe" };

/** @param {any} event */
export const eventLink = (event) => h("a", { href: `#/events/${event.id}` }, words(event.rule));

/** A note and the three verdicts. @param {() => string[]} ids @param {() => Promise<void>} refresh */
export function verdicts(ids, refresh) {
  const note = h("input", { maxlength: 1000 });
  const button = (/** @type {string} */ name, /** @type {string} */ look) =>
    action(words(name), look, async () => {
      if (!ids().length) return say("Select some events first.");
      const { total, items } = await post("fraud/reviews", { ids: ids(), action: name, note: note.value });
      await refresh();
      say(`${total === 1 ? "The event is" : `${total} events are`} ${items[0].status}.`);
    });
  return [field("Note", note), box("row", button("confirm_fraud", "danger"), button("escalate", ""), button("dismiss", ""))];
}

/** @param {import("./dom.js").Visit} visit */
export async function events({ query, apps, refresh }) {
  const { items, total } = await get("fraud/events", { ...query, page_size: `${PAGE}` });
  const chosen = new Set();
  const bulk = h("section", { class: "stack", "aria-label": "Review the selected events" });
  const tick = (/** @type {any} */ event) => {
    const change = () => {
      if (!chosen.delete(event.id)) chosen.add(event.id);
      if (!chosen.size) bulk.replaceChildren();
      else if (!bulk.firstChild) bulk.append(box("card", verdicts(() => [...chosen], refresh)));
    };
    return h("input", { type: "checkbox", "aria-label": `Select event ${event.id}`, change });
  };
  const list = table("Events", items, {
    Select: tick,
    Rule: eventLink,
    Severity: (it) => badge(it.severity),
    User: userLink,
    ...(apps.length > 1 && { App: (/** @type {any} */ it) => it.app }),
    From: (it) => it.request.place || it.request.ip,
    Count: (it) => it.count,
    Status: (it) => badge(it.status),
    "First seen": (it) => when(it.time),
  });
  return [
    heading("Events", action("Export CSV", "", () => saveCsv("fraud/events", query, "events.csv"))),
    box("card", search(query, apps)),
    box("card", list, pager("events", query, total, PAGE)),
    bulk,
  ];
}

/** @param {import("./dom.js").Query} query @param {string[]} apps */
function search(query, apps) {
  const choice = (/** @type {string} */ name, /** @type {string[]} */ values) =>
    field(words(name), select(name, Object.fromEntries([["", "Any"], ...values.map((it) => [it, words(it)])]), query[name]));
  const input = (/** @type {string} */ name, type = "text") => field(words(name), h("input", { name, type, value: query[name] }));
  return filters(
    "events",
    apps.length > 1 && choice("app", apps),
    choice("status", ["open", "escalated", "confirmed", "dismissed"]),
    choice("severity", ["critical", "high", "medium", "low"]),
    [input("rule"), input("user"), input("from", "date"), input("to", "date")],
    field("Order", select("sort", SORTS, query.sort)),
  );
}
