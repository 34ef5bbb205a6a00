// One event: its evidence, its request and its review.

import { get } from "./api.js";
import { badge, box, card, facts, h, heading, soft, userLink, when, words } from "./dom.js";
import { verdicts } from "./events.js";
import { evidence, points } from "./evidence.js";

const EFFECTS = "Confirming ends the user’s freshness, cancels their open holds, and makes these devices and places unfamiliar again.";

/** @param {import("./dom.js").Visit} visit */
export async function event({ id, refresh }) {
  const it = await get(`fraud/events/${encodeURIComponent(id)}`);
  const { request, review, hold } = it;
  const others = it.also_from.map((/** @type {any} */ from) => box("", `${from.device_name}, ${from.place || from.ip}`));
  const about = facts({
    User: userLink(it),
    Action: `${request.action} in ${it.app}`,
    Asked: hold?.description,
    Outcome: [badge(request.outcome), " ", hold && badge(hold.state), request.shadow && badge("shadow")],
    Time: when(request.time),
    Repeats: it.count > 1 && [`${it.count - 1}, the last on `, when(it.last_seen)],
    "Then tried": it.latest?.action !== request.action && it.latest?.action,
    Place: [request.place, " ", soft(request.ip)],
    Device: [request.device_name, " ", soft(request.device)],
    "Also from": others.length > 0 && others,
    "User agent": soft(request.user_agent),
    Decision: h("code", {}, it.decision),
    Policy: h("code", {}, request.policy),
  });
  const past = review && facts({ Verdict: words(review.action), By: review.by, On: when(review.time), Note: review.note });
  return [
    heading(words(it.rule), badge(it.severity), badge(it.flag), badge(it.status)),
    box(
      "halves",
      box("stack", card("Evidence", evidence(it.rule, it.evidence)), card(`Score ${request.score}`, points(request.reasons))),
      box("stack", card("Review", past, verdicts(() => [it.id], refresh), soft(EFFECTS)), card("Request", about)),
    ),
  ];
}
