// Sign-in, navigation and the frame around each page.

import { get, Refused, signIn, signOut } from "./api.js";
import { action, box, card, field, h, heading, notice, number, soft, words } from "./dom.js";
import { event } from "./event.js";
import { events } from "./events.js";
import { overview } from "./overview.js";
import { policy } from "./policy.js";
import { queue } from "./queue.js";
import { users } from "./user.js";

/** @type {Record<string, [string, (visit: import("./dom.js").Visit) => Promise<import("./dom.js").Part[]>]>} */
const PAGES = {
  overview: ["Overview", overview],
  events: ["Events", (visit) => (visit.id ? event(visit) : events(visit))],
  queue: ["Review queue", queue],
  users: ["Users", users],
  policy: ["Policy", policy],
};

let current = new AbortController();

async function show() {
  current.abort();
  const { signal } = (current = new AbortController());
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [asked, id = ""] = path.split("/");
  const name = Object.hasOwn(PAGES, asked) ? asked : "overview";
  const query = Object.fromEntries(new URLSearchParams(search));
  let me, content;
  try {
    const [session, live] = await Promise.all([get("session"), get("policy")]);
    me = session;
    const apps = live.apps.map((/** @type {any} */ it) => it.app);
    content = await PAGES[name][1]({ id, query, apps, signal, refresh: show });
  } catch (error) {
    if (error instanceof Refused && error.status === 401) return signal.aborted ? undefined : showSignIn(query.token);
    const cause = error instanceof Error ? error.message : "";
    content = [heading(PAGES[name][0]), card("This page cannot be shown", h("p", { class: "fault" }, cause))];
  }
  if (signal.aborted) return;
  if (query.token) history.replaceState(null, "", "#/");
  const main = h("main", { tabindex: -1 }, content);
  document.title = `${PAGES[name][0]} · Stepgate`;
  document.body.replaceChildren(box("shell", side(name, me), main), notice);
  main.focus({ preventScroll: true });
}

const brand = () => box("brand", h("img", { src: "icon.svg", alt: "", width: 28, height: 28 }), "Stepgate");

/** @param {string} at @param {any} me */
function side(at, me) {
  /** @type {Record<string, HTMLElement>} */
  const counts = { events: waiting("fraud/events", { status: "open" }), queue: waiting("holds", { state: "in_review" }) };
  const links = Object.entries(PAGES).map(([name, [title]]) =>
    h("a", { href: `#/${name}`, "aria-current": name === at && "page" }, title, counts[name]),
  );
  const leave = action("Sign out", "", () => signOut().finally(show));
  const who = me && box("who", h("strong", {}, me.name), h("span", {}, words(me.role)), leave);
  return h("header", { class: "side" }, brand(), h("nav", {}, links), who);
}

/** A count that fills itself in, so that no page waits for it. @param {string} path @param {Record<string, string>} query */
function waiting(path, query) {
  const count = h("b");
  get(path, { ...query, page_size: "1" }).then(
    ({ total }) => total && count.append(number(total)),
    () => count.remove(),
  );
  return count;
}

/** A token in the link only fills the field, so that no link can sign anyone in. @param {string | undefined} offered */
function showSignIn(offered) {
  if (offered) history.replaceState(null, "", "#/");
  const token = h("input", { type: "password", required: true, autocomplete: "current-password", value: offered });
  const fault = h("p", { class: "fault", role: "alert" });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    signIn(token.value.trim()).then(show, (error) => {
      fault.textContent = error.status === 401 ? "That token is unknown, expired or revoked." : error.message;
    });
  };
  const hint = soft("An owner makes one with ", h("code", {}, "stepgate tokens create"), ". A JWT from your company works too, where that is set up.");
  const parts = [h("h1", {}, "Sign in to the fraud desk"), field("Token", token), fault, h("button", { class: "primary" }, "Sign in"), hint];
  document.title = "Sign in · Stepgate";
  document.body.replaceChildren(h("main", { class: "gate" }, brand(), h("form", { class: "card", submit }, parts)));
  token.focus();
}

addEventListener("hashchange", () => show().then(() => scrollTo(0, 0)));
show();
