// The parts that pages are built from. A string always becomes a text node, never markup.

/** @typedef {Node | string | number | null | undefined | false} Part */
/** @typedef {Record<string, string>} Query */
/** @typedef {{ id: string, query: Query, apps: string[], signal: AbortSignal, refresh: () => Promise<void> }} Visit */

/**
 * An attribute that is a function is a listener, and one that starts with `--` a CSS variable.
 * @template {Element} E
 * @param {E} element @param {Record<string, any>} attributes @param {(Part | Part[])[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (name.startsWith("--")) /** @type {any} */ (element).style.setProperty(name, value);
    else if (isShown(value)) element.setAttribute(name, value);
  }
  const parts = children.flat().filter(isShown);
  // Direction marks in a user's text could otherwise reorder what stands beside it.
  element.append(...parts.map((it) => (it instanceof Node ? it : `${it}`.replace(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd"))));
  return element;
}

/** @param {unknown} value */
function isShown(value) {
  return value !== null && value !== undefined && value !== false;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Record<string, any>} attributes @param {(Part | Part[])[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Record<string, any>} attributes @param {(Part | Part[])[]} children */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} name @param {(Part | Part[])[]} children */
export const box = (name, ...children) => h("div", { class: name }, ...children);

/** @param {(Part | Part[])[]} children */
export const soft = (...children) => h("span", { class: "soft" }, ...children);

/** @param {Part} title @param {(Part | Part[])[]} children */
export const card = (title, ...children) => h("section", { class: "card" }, h("h2", {}, title), ...children);

/** @param {string} title @param {(Part | Part[])[]} beside */
export const heading = (title, ...beside) => box("heading", h("h1", {}, title), box("row", ...beside));

/** `new_payee` as `New payee`. @param {string} name */
export const words = (name) => name.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());

/** @param {string} name */
export const badge = (name) => h("span", { class: "badge", "data-is": name }, words(name));

/** @param {number} amount */
export const number = (amount) => amount.toLocaleString();

/** @param {string} page @param {Query} query */
export function address(page, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return `#/${page}${given.size ? `?${given}` : ""}`;
}

/** @param {{ app: string, user: string }} about */
export const userLink = ({ app, user }) => h("a", { href: address("users", { app, user }) }, user);

/** @param {string} time */
export function when(time) {
  const shown = new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { datetime: time, title: time }, shown);
}

/** @param {number} seconds */
export function span(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  if (whole < 60) return seconds > 0 && seconds < 1 ? "under 1 s" : `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min${whole % 60 ? ` ${whole % 60} s` : ""}`;
  const minutes = Math.floor(whole / 60) % 60;
  return `${Math.floor(whole / 3600)} h${minutes ? ` ${minutes} min` : ""}`;
}

/** Names and values, without those that have no value. @param {Record<string, Part | Part[]>} pairs */
export function facts(pairs) {
  const given = Object.entries(pairs).filter(([, value]) => isShown(value) && value !== "");
  return h("dl", { class: "facts" }, given.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

/** @param {string} label @param {any[]} rows @param {Record<string, (row: any) => Part | Part[]>} columns */
export function table(label, rows, columns) {
  if (!rows.length) return h("p", { class: "empty" }, `No ${label.toLowerCase()} to show.`);
  const head = h("tr", {}, Object.keys(columns).map((name) => h("th", { scope: "col" }, name)));
  const body = rows.map((row) => h("tr", {}, Object.values(columns).map((cell) => h("td", {}, cell(row)))));
  const scroller = { class: "scroll", tabindex: 0, role: "group", "aria-label": label };
  return h("div", scroller, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

/** @param {number} part @param {number} whole @param {string} [colour] */
export function share(part, whole, colour) {
  return h("i", { "--size": `${(100 * Math.max(part, 0)) / (whole || 1)}%`, ...(colour && { "--fill": `var(--${colour})` }) });
}

/** @param {{ label: Part, value: number, shown?: string, colour?: string }[]} rows @param {number} [least] */
export function bars(rows, least = 0) {
  const most = Math.max(least, ...rows.map((row) => row.value));
  const cells = rows.flatMap(({ label, value, shown, colour }) => [
    h("span", {}, label),
    box("bar", share(value, most, colour)),
    h("span", {}, shown ?? number(value)),
  ]);
  return rows.length ? box("bars", cells) : h("p", { class: "empty" }, "None.");
}

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) => h("label", {}, label, control);

/** @param {string} name @param {Query} options @param {string | undefined} chosen */
export function select(name, options, chosen) {
  const option = (/** @type {string[]} */ [value, text]) => h("option", { value, selected: value === chosen }, text);
  return h("select", { name }, Object.entries(options).map(option));
}

/** A form whose fields become the query of a page. @param {string} page @param {(Part | Part[])[]} fields */
export function filters(page, ...fields) {
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    location.hash = address(page, Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, `${value}`])));
  };
  const form = h("form", { class: "filters", submit }, ...fields, h("button", { class: "primary" }, "Show"));
  return form;
}

/** @param {string} page @param {Query} query @param {number} total @param {number} size */
export function pager(page, query, total, size) {
  const [at, last] = [Number(query.page ?? 1), Math.max(1, Math.ceil(total / size))];
  const link = (/** @type {number} */ to, /** @type {string} */ text) =>
    to >= 1 && to <= last && h("a", { href: address(page, { ...query, page: `${to}` }) }, text);
  return box("heading", soft(`${number(total)} in all · page ${at} of ${number(last)}`), box("row", link(at - 1, "Previous"), link(at + 1, "Next")));
}

export const notice = h("div", { class: "notice", role: "status" });
let noticeTimer = 0;

/** @param {string} text */
export function say(text) {
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), 6000);
}

/** A button that is off while it works, and says why it failed. @param {string} text @param {string} look @param {() => Promise<unknown>} work */
export function action(text, look, work) {
  const click = async () => {
    button.disabled = true;
    await work().catch((error) => say(`That failed: ${error.message}.`));
    button.disabled = false;
  };
  const button = h("button", { type: "button", class: look, click }, text);
  return button;
}
