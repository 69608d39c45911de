// The linked accounts of a group, drawn so that those who share together lie near each other.

import { s } from "./dom.js";
import { accountAddress, visible } from "./format.js";

const WIDTH = 600,
  HEIGHT = 400,
  MARGIN = [70, 24],
  STEPS = 200,
  MOST_LABELS = 30;

let last = {};

/** Places by the forces of Fruchterman and Reingold. The same pairs give the same picture. */
function layout(names, links) {
  const key = JSON.stringify([names, links]);
  if (last.key === key) return last.places;
  const places = names.map((_, i) => {
    const radius = Math.sqrt((i + 1) / names.length);
    return [radius * Math.cos(2.4 * i), radius * Math.sin(2.4 * i)];
  });
  const length = 1 / Math.sqrt(names.length);
  for (let step = STEPS; step > 0; step--) {
    const moves = places.map(([x, y]) => [-0.3 * x, -0.3 * y]);
    const push = (i, j, force) => {
      const [dx, dy] = [places[i][0] - places[j][0], places[i][1] - places[j][1]];
      const amount = force(Math.max(Math.sqrt(dx * dx + dy * dy), 1e-3));
      moves[i][0] += dx * amount;
      moves[i][1] += dy * amount;
      moves[j][0] -= dx * amount;
      moves[j][1] -= dy * amount;
    };
    const repel = (distance) => (length / distance) ** 2;
    for (let i = 0; i < names.length; i++) for (let j = 0; j < i; j++) push(i, j, repel);
    for (const [i, j] of links) push(i, j, (distance) => -distance / length);
    moves.forEach(([dx, dy], i) => {
      const part = Math.min(1, (0.1 * step) / STEPS / (Math.hypot(dx, dy) || 1));
      places[i] = [places[i][0] + dx * part, places[i][1] + dy * part];
    });
  }
  const fitted = [WIDTH, HEIGHT].map((size, axis) => {
    const values = places.map((place) => place[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const room = (size - 2 * MARGIN[axis]) * Math.min(1, names.length / 5);
    return values.map(
      (value) => size / 2 + (room * (value - (low + high) / 2)) / (high - low || 1),
    );
  });
  last = { key, places: names.map((_, i) => fitted.map((values) => +values[i].toFixed(1))) };
  return last.places;
}

export function network(pairs) {
  const degrees = new Map();
  for (const name of pairs.flatMap(({ a, b }) => [a, b]))
    degrees.set(name, (degrees.get(name) ?? 0) + 1);
  const names = [...degrees.keys()].sort();
  const number = new Map(names.map((name, i) => [name, i]));
  const links = pairs.map(({ a, b }) => [number.get(a), number.get(b)]);
  const places = layout(names, links);
  const most = Math.max(...pairs.map((pair) => pair.posts));
  const label = (name) => visible(name.length > 20 ? `${[...name].slice(0, 19).join("")}…` : name);
  return s(
    "svg",
    {
      class: "network",
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      role: "group",
      "aria-label": "The network of linked accounts",
    },
    links.map(([i, j], k) =>
      s("path", {
        d: `M${places[i]}L${places[j]}`,
        "stroke-width":
          (0.5 + (2 * pairs[k].posts) / most) * Math.min(1, 8 / Math.sqrt(links.length)),
      }),
    ),
    names.map((name, i) => {
      const [x, y] = places[i];
      return s(
        "a",
        { href: accountAddress(name) },
        s("title", `@${visible(name)}, linked with ${degrees.get(name)}`),
        s("circle", { cx: x, cy: y, r: names.length > 60 ? 4 : 7 }),
        names.length <= MOST_LABELS && s("text", { x, y: y - 11 }, label(name)),
      );
    }),
  );
}
