// Finding a user, and their timeline, devices and factors.

import { get, userPath } from "./api.js";
import { address, badge, bars, box, card, facts, field, filters, h, heading, select, soft, table, userLink, when, words } from "./dom.js";
import { eventLink } from "./events.js";

/** @param {import("./dom.js").Visit} visit */
export async function users({ query, apps }) {
  const { app = apps[0], user } = query;
  if (user) return profile(app, user);
  const { top_users } = await get("fraud/stats", { from: new Date(Date.now() - 30 * 86_400_000).toISOString() });
  const choice = select("app", Object.fromEntries(apps.map((name) => [name, name])), app);
  return [
    heading("Users"),
    box("card", filters("users", field("App", choice), field("User", h("input", { name: "user", required: true })))),
    card("Most events in 30 days", table("Users", top_users, { User: userLink, App: (it) => it.app, Events: (it) => it.count })),
  ];
}

/** @param {string} app @param {string} user */
async function profile(app, user) {
  const [risk, factors, trail] = await Promise.all([
    get(`${userPath(app, user)}/risk`),
    get(userPath(app, user)).catch((error) => (error.status === 404 ? null : Promise.reject(error))),
    get("audit", { app, user }),
  ]);
  const rules = Object.entries(risk.by_rule).map(([rule, value]) => ({
    label: h("a", { href: address("events", { app, user, rule }) }, words(rule)),
    value,
  }));
  const standing = facts({
    "First seen": risk.first_seen ? when(risk.first_seen) : "never",
    "Trusted requests": risk.trusted_requests,
    "Confirmed fraud": risk.confirmed_fraud,
    "Locked until": risk.locked_until && when(risk.locked_until),
    Countries: risk.countries.join(", "),
    "Last places": risk.places.map((/** @type {any} */ place) => place.name).join("; "),
  });
  const enrolled = factors && facts({
    Passkeys: factors.passkeys.join(", ") || "none",
    Authenticator: factors.totp ? "set up" : "none",
    "E-mail": factors.email ?? "none",
    "Recovery codes": factors.recovery_codes,
    Providers: factors.providers.join(", "),
  });
  const devices = table("Devices", risk.devices, { Device: (it) => [it.name, " ", soft(it.id)], "Last seen": (it) => when(it.last_seen) });
  const cards = [card("Standing", standing), card("Factors", enrolled ?? soft("Not enrolled.")), card("Known devices", devices), card("Events by rule", bars(rules))];
  return [heading(risk.user, soft(`in ${app}`)), box("halves", card("Timeline", timeline(risk.recent_events, trail.items)), box("stack", cards))];
}

/** @param {any[]} events @param {any[]} records */
function timeline(events, records) {
  const moments = [
    ...records.map((it) => ({ time: it.time, colour: it.kind === "release" ? "passed" : "allowed", what: [told(it)] })),
    ...events.map((it) => ({ time: it.time, colour: "denied", what: [eventLink(it), " ", badge(it.severity), " ", soft(it.request.place)] })),
  ].sort((a, b) => b.time.localeCompare(a.time));
  const items = moments.map(({ time, colour, what }) => h("li", { "--fill": `var(--${colour})` }, box("", what), soft(when(time))));
  return items.length ? h("ol", { class: "timeline" }, items) : h("p", { class: "empty" }, "Nothing is on record.");
}

/** An audit record in a few words. @param {any} record */
function told({ kind, actor, detail }) {
  const because = (/** @type {string | null} */ cause) => (cause ? `: ${cause}` : "");
  switch (kind) {
    case "attempt":
      return `Step-up by ${detail.method} ${detail.result === "passed" ? "passed" : "did not pass"}${because(detail.reason)}`;
    case "release":
      return `Released ${detail.action}; the app answered ${detail.status}`;
    case "hold":
      // Every release passes through this state, and one that stays in it has no later record.
      if (detail.state === "outcome_unknown") return `Sending ${detail.action} to the app`;
      return `Hold on ${detail.action} is ${words(detail.state).toLowerCase()}${because(detail.cause)}`;
    case "review":
      return `${words(detail.action)}, by ${actor}${because(detail.note)}`;
    case "factors":
      return `Factors changed by ${actor}${because(detail.change)}`;
    default:
      return `${detail.call}, by ${actor}`;
  }
}
