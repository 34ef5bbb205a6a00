// The policy in force.

import { get } from "./api.js";
import { badge, bars, box, card, facts, h, heading, soft, span, table, when, words } from "./dom.js";

export async function policy() {
  // The policy is shown also while the ledger is away.
  const [{ version, loaded_at, error, apps }, nodes] = await Promise.all([get("policy"), get("nodes").catch(() => null)]);
  const fault = error && card(
    "The last reload failed",
    soft("The last good policy has stayed in force since ", when(error.since), "."),
    h("pre", { class: "fault" }, error.message),
  );
  return [heading("Policy", soft("Version ", h("code", {}, version), ", loaded ", when(loaded_at))), fault, nodes?.total > 1 && cluster(nodes.items, version), ...apps.map(outline)];
}

/** @param {any[]} nodes @param {string} version */
function cluster(nodes, version) {
  return card("Nodes", table("Nodes", nodes, {
    Node: (it) => [it.name, it.self && soft(" (this one)")],
    Policy: (it) => box("row", h("code", {}, it.policy), it.policy !== version && badge("differs"), it.policy_error && badge("failed")),
    State: (it) => badge(it.state),
    Release: (it) => it.release,
    Reported: (it) => when(it.reported_at),
  }));
}

/** @param {{ app: string, version: string, public_url: string, mode: string, tiers: any[], signals: any[], routes: any[] }} app */
function outline({ app, version, public_url, mode, tiers, signals, routes }) {
  const steps = table("Tiers", tiers, {
    Tier: (it) => it.name,
    From: (it) => it.score,
    Methods: (it) => it.verify.join(", "),
    "Fresh for": (it) => span(it.fresh_for),
  });
  const rules = routes.flatMap(({ action, shadow, at_least, rules }) => [
    box("row", h("h3", {}, action), shadow && badge("shadow"), at_least && soft(`always at least ${at_least}`)),
    rules.length > 0 && table("Rules", rules, {
      Rule: (it) => it.name,
      Points: (it) => it.score,
      Then: (it) => it.then && badge(it.then),
      Event: (it) => it.event && badge(it.event),
    }),
  ]);
  const about = facts({ Mode: badge(mode), "Public URL": public_url, Version: h("code", {}, version) });
  const points = bars(signals.map(({ name, score }) => ({ label: words(name), value: score })), 100);
  return box("halves", box("stack", card(app, about, steps), card(`Signals of ${app}`, points)), card(`Routes of ${app}`, rules));
}
