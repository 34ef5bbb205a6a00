// Evidence, drawn where a picture is clearer and listed otherwise.

import { bars, facts, number, soft, span, svg, when, words } from "./dom.js";

const AIRLINER_KMH = 900;
const RADIUS = 100;

/** @param {any[]} reasons */
export function points(reasons) {
  const row = (/** @type {any} */ { name, score, doubted }) => ({
    label: [words(name), doubted && " (could not be evaluated)"].filter(Boolean).join(""),
    value: score,
    shown: score > 0 ? `+${score}` : `${score}`,
  });
  return bars(reasons.map(row), 100);
}

/** @param {string} rule @param {any} found @returns {import("./dom.js").Part[]} */
export function evidence(rule, found) {
  if (rule === "impossible_travel" && found.from) return travel(found);
  if (found.features) {
    const rows = Object.entries(found.features).map(([name, bits]) => ({ label: words(name), value: bits, shown: `${bits} bits` }));
    return [soft("How much more likely each trait is from anyone than from this user."), bars(rows)];
  }
  if (found.more_than !== undefined) {
    const rows = [{ label: "Seen", value: found.count, colour: "denied" }, { label: "Allowed", value: found.more_than, colour: "allowed" }];
    return [soft(`Within ${span(found.within_seconds)}.`), bars(rows)];
  }
  return [Object.keys(found).length ? listed(found) : soft("There is nothing beyond the request itself.")];
}

/** Every value in an object, under the path that leads to it. @param {object} found */
export function listed(found) {
  /** @param {string} name @param {any} value @returns {[string, string][]} */
  const flatten = (name, value) => {
    if (value === null) return [];
    if (Array.isArray(value)) return [[name, value.map((it) => (typeof it === "object" ? JSON.stringify(it) : it)).join(", ")]];
    if (typeof value !== "object") return [[name, `${value}`]];
    return Object.entries(value).flatMap(([key, inner]) => flatten(`${name} ${key}`, inner));
  };
  return facts(Object.fromEntries(flatten("", found).map(([name, value]) => [words(name.trim()), value])));
}

/** @param {any} trip */
function travel({ from, to, distance_km, elapsed_seconds, speed_kmh }) {
  const speed = (/** @type {string} */ label, /** @type {number} */ value, /** @type {string} */ colour) =>
    ({ label, value, colour, shown: `${number(value)} km/h` });
  return [
    globe(from, to),
    facts({
      From: [from.place, " ", soft(when(from.time))],
      To: [to.place, " ", soft(when(to.time))],
      Distance: `${number(distance_km)} km in ${span(elapsed_seconds)}`,
    }),
    bars([speed("This trip", speed_kmh, "denied"), speed("An airliner", AIRLINER_KMH, "allowed")]),
  ];
}

/** A point on the unit sphere. @param {number} latitude @param {number} longitude */
function vector(latitude, longitude) {
  const [north, east] = [latitude, longitude].map((degrees) => (degrees * Math.PI) / 180);
  return [Math.cos(north) * Math.cos(east), Math.cos(north) * Math.sin(east), Math.sin(north)];
}

/** The globe, seen from above the middle of the trip. @param {any} from @param {any} to */
function globe(from, to) {
  const [start, end] = [from, to].map((place) => vector(place.latitude, place.longitude));
  const between = (/** @type {number} */ part) => {
    const point = start.map((value, axis) => value * (1 - part) + end[axis] * part);
    return point.map((value) => value / (Math.hypot(...point) || 1));
  };
  const middle = between(0.5);
  const [turn, tilt] = [Math.atan2(middle[1], middle[0]), Math.asin(middle[2])];
  const project = (/** @type {number[]} */ [x, y, z]) => {
    const [ahead, across] = [x * Math.cos(turn) + y * Math.sin(turn), y * Math.cos(turn) - x * Math.sin(turn)];
    const up = z * Math.cos(tilt) - ahead * Math.sin(tilt);
    return { x: across * RADIUS, y: -up * RADIUS, isNear: ahead * Math.cos(tilt) + z * Math.sin(tilt) >= 0 };
  };
  const line = (/** @type {(part: number) => number[]} */ along) => {
    const seen = Array.from({ length: 91 }, (_, step) => project(along(step / 90)));
    return seen.map(({ x, y, isNear }, at) => `${isNear && seen[at - 1]?.isNear ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");
  };
  const grid = Array.from({ length: 12 }, (_, at) => line((part) => vector(part * 360, at * 15)) + line((part) => vector(at * 15 - 90, part * 360)));
  const marks = [{ point: start, other: end, name: from.place, colour: "passed" }, { point: end, other: start, name: to.place, colour: "denied" }];
  const drawn = marks.flatMap(({ point, other, name, colour }) => {
    const { x, y } = project(point);
    const mark = svg("circle", { class: "end", cx: x, cy: y, r: 6, "--fill": `var(--${colour})` });
    return [mark, svg("text", { x, y: y + (y < project(other).y ? -11 : 20) }, name)];
  });
  return svg(
    "svg",
    { class: "globe", viewBox: "-180 -122 360 248", role: "img", "aria-label": `From ${from.place} to ${to.place}` },
    svg("circle", { class: "sea", r: RADIUS }),
    svg("path", { class: "grid", d: grid.join("") }),
    svg("path", { class: "trip", d: line(between) }),
    drawn,
  );
}
