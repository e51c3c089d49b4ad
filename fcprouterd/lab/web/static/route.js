// The probe's path over the map: a numbered arrow for each hop, and a stub towards each failure where it was met.

import { byId, set, svg } from "./dom.js";

const LANE = 10; // pixels from a link to its first lane, when the probe crosses it more than once
const BADGE = 9;
const PLACES = [0.5, 0.36, 0.64, 0.25, 0.75]; // along a hop, for its number

export const pairKey = (ends) => JSON.stringify([...ends].sort());

// The point and the heading, in degrees, at share t of a curve.
export function along([from, control, to], t) {
  const point = [0, 1].map((i) => (1 - t) ** 2 * from[i] + 2 * t * (1 - t) * control[i] + t ** 2 * to[i]);
  const [dx, dy] = [0, 1].map((i) => (1 - t) * (control[i] - from[i]) + t * (to[i] - control[i]));
  return [point, (Math.atan2(dy, dx) * 180) / Math.PI];
}

const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];

// Adds the places of its numbers to `taken`, and keeps them off those that are there.
export function drawRoute(map, taken) {
  const { view } = map;
  const path = view.trace?.path ?? [];
  const stops = path.every((name) => map.routers.has(name)) ? path.map((name) => map.routers.get(name)) : [];
  const linksOf = (ends) => [...(map.between.get(pairKey(ends)) ?? [])].sort((a, b) => parseInt(a.cost) - parseInt(b.cost));
  const hops = stops.slice(1).map((to, index) => [stops[index].name, to.name]);
  const curves = hops.map((ends, index) => {
    const [from, to] = [stops[index].at, stops[index + 1].at];
    const control = linksOf(ends).find((link) => view.linkState(link) === "up")?.control ?? middle(from, to);
    const shared = hops.filter((other) => pairKey(other) === pairKey(ends)).length > 1;
    const before = hops.slice(0, index).filter(([a, b]) => a === ends[0] && b === ends[1]).length;
    // Lanes bow out from the routers, each to its right, so that going back does not look like a ring.
    const length = apart(from, to) || 1;
    const aside = shared ? (2 * Math.min(LANE, length / 5) * (1 + 2 * before)) / length : 0;
    return [from, [control[0] + (from[1] - to[1]) * aside, control[1] + (to[0] - from[0]) * aside], to];
  });
  const d = curves.map(([from, control, to]) => `M${from}Q${control} ${to}`).join("");
  for (const id of ["route-glow", "route"]) set(byId(id), { d });

  const stubs = (view.trace?.failed ?? []).flatMap((ends, index) => {
    const near = stops[view.trace.met[index]];
    const far = map.routers.get(ends.find((name) => name !== near?.name));
    if (!near || !far) return [];
    const control = linksOf(ends).find((link) => view.linkState(link) !== "up")?.control ?? middle(near.at, far.at);
    const [mark] = along([near.at, control, far.at], 0.5);
    return svg("path", { d: `M${near.at}Q${middle(near.at, control)} ${mark}` });
  });
  byId("stubs").replaceChildren(...stubs);

  const numbers = curves.flatMap((curve, index) => {
    const isFree = ([point]) =>
      taken.every((other) => apart(point, other) > 2 * BADGE) && stops.every(({ at }) => apart(point, at) > BADGE + 5);
    const found = PLACES.map((t) => along(curve, t)).find(isFree);
    if (!found) return [];
    const [point, heading] = found;
    taken.push(point);
    const arrow = svg("path", { d: "M15 0L5 7.5A9 9 0 1 1 5-7.5Z", transform: `rotate(${heading})` });
    return svg("g", { transform: `translate(${point})` }, arrow, svg("text", { y: 4 }, `${index + 1}`));
  });
  byId("hop-numbers").replaceChildren(...numbers);
}
