// Which names and costs fit on the screen, and where. No label covers another label, a router or the mark of a fault.

const CELL = 48;
const COST_SIZE = 11;
const ruler = document.createElement("canvas").getContext("2d");
const widths = new Map();

function widthOf(name, size) {
  if (!widths.has(name)) {
    ruler.font = `100px ${getComputedStyle(document.body).fontFamily}`;
    widths.set(name, ruler.measureText(name).width / 100);
  }
  return widths.get(name) * size;
}

class Boxes {
  cells = new Map();

  *keys([left, top, width, height]) {
    for (let x = Math.floor(left / CELL); x <= (left + width) / CELL; x++) {
      for (let y = Math.floor(top / CELL); y <= (top + height) / CELL; y++) yield `${x} ${y}`;
    }
  }

  add(box) {
    for (const key of this.keys(box)) {
      if (!this.cells.has(key)) this.cells.set(key, []);
      this.cells.get(key).push(box);
    }
  }

  hits(box) {
    const [x, y, w, h] = box;
    const overlaps = ([left, top, width, height]) => x < left + width && left < x + w && y < top + height && top < y + h;
    return [...this.keys(box)].some((key) => this.cells.get(key)?.some(overlaps));
  }
}

// How closely the nearest of a router's links runs along the direction (dx, dy): 1 is right on top.
function crowding(router, dx, dy) {
  const along = ({ at }) => {
    const [x, y] = [at[0] - router.at[0], at[1] - router.at[1]];
    return (x * dx + y * dy) / (Math.hypot(x, y) * Math.hypot(dx, dy) || 1);
  };
  return router.neighbours.reduce((worst, other) => Math.max(worst, along(other)), -1);
}

function distance([x, y], { at: [ax, ay] }, { at: [bx, by] }) {
  const share = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
  const t = Math.min(1, Math.max(0, share));
  return Math.hypot(x - ax - t * (bx - ax), y - ay - t * (by - ay));
}

// Whether a number at this point would be read as the cost of the link a–b, and not of one that meets it.
function belongs(point, [a, b]) {
  const own = distance(point, a, b);
  const clear = (end, far) => end.neighbours.every((other) => other === far || distance(point, end, other) > 1.5 * own + 2);
  return own < Math.hypot(a.at[0] - b.at[0], a.at[1] - b.at[1]) / 2 && clear(a, b) && clear(b, a);
}

const SIDES = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];

// `routers` come most important first. One that is `strong` may cover a router, but still no label.
// `costs` get the room that is left, each beside one of its link's `spots`.
export function placeLabels(routers, costs, { size, radius, width, height, air, marks }) {
  const visible = routers.filter(({ at: [x, y] }) => x > 0 && y > 0 && x < width && y < height);
  const [dots, labels, inked] = [new Boxes(), new Boxes(), new Boxes()];
  for (const { at } of visible) dots.add([at[0] - radius, at[1] - radius, 2 * radius, 2 * radius]);
  for (const [x, y] of marks) for (const boxes of [labels, inked]) boxes.add([x - 11, y - 11, 22, 22]);
  const placed = new Map();
  for (const router of visible) {
    const [w, h] = [widthOf(router.name, size), size * 1.3];
    const boxes = SIDES.map(([dx, dy]) => {
      const gap = (radius + (router.strong ? 8 : 5)) * (dx && dy ? 0.75 : 1);
      const box = [router.at[0] + dx * (gap + w / 2) - w / 2, router.at[1] + dy * (gap + h / 2) - h / 2, w, h];
      return { box, rank: crowding(router, dx, dy) + (dx && dy ? 0.35 : 0) };
    })
      .sort((a, b) => a.rank - b.rank)
      .map(({ box }) => box)
      .filter(([x, y]) => x >= 0 && y >= 0 && x + w <= width && y + h <= height)
      .filter((box) => !labels.hits(box));
    const box = boxes.find((box) => !dots.hits(box)) ?? (router.strong && boxes[0]);
    if (!box) continue;
    inked.add(box);
    const margin = router.strong ? 2 : air;
    labels.add([box[0] - margin, box[1] - margin, w + 2 * margin, h + 2 * margin]);
    placed.set(router, [box[0], box[1] + size]);
  }
  for (const cost of costs) {
    const [w, h] = [widthOf(cost.text, COST_SIZE), COST_SIZE * 1.2];
    const beside = ([[x, y], heading], gap) => {
      const [dx, dy] = [Math.sin((heading * Math.PI) / 180), -Math.cos((heading * Math.PI) / 180)];
      const reach = gap + Math.sign(gap) * ((Math.abs(dx) * w + Math.abs(dy) * h) / 2);
      return [x + dx * reach - w / 2, y + dy * reach - h / 2, w, h];
    };
    const box = (cost.strong ? [5, -5, 12, -12, 16, -16] : [0, 3, -3])
      .flatMap((gap) => cost.spots.map((spot) => beside(spot, gap)))
      .filter(([x, y]) => x >= 0 && y >= 0 && x + w <= width && y + h <= height)
      .find((box) => !inked.hits(box) && !dots.hits(box) && belongs([box[0] + w / 2, box[1] + h / 2], cost.ends));
    if (!box) continue;
    inked.add([box[0] - 3, box[1] - 1, w + 6, h + 2]);
    placed.set(cost, [box[0], box[1] + COST_SIZE - 1]);
  }
  return placed;
}
