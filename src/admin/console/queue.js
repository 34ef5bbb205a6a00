// Holds that wait for an analyst, the oldest first.

import { get, post } from "./api.js";
import { action, badge, box, card, facts, field, h, heading, pager, say, soft, span, userLink, when, words } from "./dom.js";
import { listed, points } from "./evidence.js";

const PAGE = 50;
const POLL_MS = 5000;

/** @param {import("./dom.js").Visit} visit */
export async function queue({ query, signal, refresh }) {
  const fetchPage = () => get("holds", { state: "in_review", page: query.page ?? "", page_size: `${PAGE}` });
  /** @type {{ items: any[], total: number }} */
  const { items, total } = await fetchPage();
  const every = (/** @type {number} */ ms, /** @type {() => void} */ work) => {
    const timer = setInterval(() => (signal.aborted ? clearInterval(timer) : work()), ms);
  };
  if (!items.length) {
    // Only an empty queue refreshes itself: a full one must not move under the analyst's hands.
    every(POLL_MS, () => fetchPage().then((page) => page.items.length && refresh(), refresh));
    return [heading("Review queue"), box("card", h("p", { class: "empty" }, "Nothing is waiting for review."))];
  }
  const loaded = performance.now();
  const clocks = items.map(() => soft());
  const tick = () => clocks.forEach((clock, place) => {
    const left = items[place].seconds_left - Math.floor((performance.now() - loaded) / 1000);
    clock.textContent = left > 0 ? `${span(left)} left` : "expired";
  });
  const rows = items.map((hold, place) =>
    h("button", { click: () => choose(place) }, h("strong", {}, hold.description || hold.action), box("heading", soft(hold.user), clocks[place])),
  );
  const pane = box("stack");
  let at = 0;
  const choose = async (/** @type {number} */ place) => {
    at = place;
    rows.forEach((row, other) => (other === place ? row.setAttribute("aria-current", "true") : row.removeAttribute("aria-current")));
    pane.replaceChildren();
    const hold = await get(`holds/${items[place].id}`).catch((error) => say(error.message));
    if (hold && at === place) pane.replaceChildren(...detail(hold, refresh));
  };
  const move = (/** @type {number} */ by) => {
    if (!rows[at + by]) return;
    rows[at + by].focus();
    choose(at + by);
  };
  addEventListener("keydown", (event) => press(event, pane, move), { signal });
  tick();
  every(1000, tick);
  await choose(0);
  const key = (/** @type {string} */ name) => h("kbd", {}, name);
  const help = soft(key("j"), " ", key("k"), " move · ", key("n"), " note · ", key("a"), " approve or ", key("r"), " reject, then ", key("Enter"));
  const list = h("ol", { class: "queue" }, rows.map((row) => h("li", {}, row)));
  return [heading("Review queue", help), box("split", box("stack", list, pager("queue", query, total, PAGE)), pane)];
}

/**
 * A letter only moves the focus, so that no single slip decides a hold.
 * @param {KeyboardEvent} event @param {HTMLElement} pane @param {(by: number) => void} move
 */
function press(event, pane, move) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target instanceof HTMLInputElement) {
    if (event.key === "Escape") event.target.blur();
    return;
  }
  const control = [...pane.querySelectorAll("[aria-keyshortcuts]")].find((it) => it.ariaKeyShortcuts === event.key);
  if (control instanceof HTMLElement) control.focus();
  else if (event.key === "j" || event.key === "k") move(event.key === "j" ? 1 : -1);
  else return;
  event.preventDefault();
}

/** @param {any} hold @param {() => Promise<void>} refresh */
function detail(hold, refresh) {
  const note = h("input", { maxlength: 1000, "aria-keyshortcuts": "n" });
  const button = (/** @type {string} */ name, /** @type {string} */ look, /** @type {string} */ done) => {
    const decide = async () => {
      await post(`holds/${hold.id}/review`, { action: name, note: note.value }).finally(refresh);
      say(`${done}: ${hold.description || hold.action}`);
    };
    return Object.assign(action(words(name), look, decide), { ariaKeyShortcuts: name[0] });
  };
  const about = facts({
    User: userLink(hold),
    Request: [`${hold.action} in ${hold.app} `, h("code", {}, `${hold.method} ${hold.path}`)],
    Held: when(hold.created_at),
    Why: hold.cause,
    Place: [hold.place, " ", soft(hold.ip)],
    Device: hold.device_name,
    "Verified by": hold.passed.join(", ") || "nothing",
  });
  const attempts = hold.attempts.flatMap((/** @type {any} */ { method, result, reason, time, evidence }) => [
    box("row", h("h3", {}, method), badge(result), reason && words(reason), soft(when(time))),
    evidence && listed(evidence.found ?? evidence),
  ]);
  const choices = box("row", button("approve", "primary", "Approved"), button("reject", "danger", "Rejected"));
  return [
    card(hold.description || hold.action, about, field("Note", note), choices),
    card(`Score ${hold.score}`, points(hold.reasons)),
    ...(Object.keys(hold.fields).length ? [card("Fields, as typed", facts(hold.fields))] : []),
    ...(attempts.length ? [card("Step-up attempts", attempts)] : []),
  ];
}
