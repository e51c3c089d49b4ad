// The drawing of the network: links, routers, their names, and the probe's path over them.

import { Camera } from "./camera.js";
import { byId, classes, set, svg } from "./dom.js";
import { placeLabels } from "./labels.js";
import { along, drawRoute, pairKey } from "./route.js";

const DENSE_ROUTERS = 70;
const PACKED_ROUTERS = 1000;
const MANY_LINKS = 200;
const ROOMY = 600_000; // square pixels
const COST_PLACES = [0.5, 0.33, 0.67];

export class NetworkMap {
  routers = new Map();
  links = [];
  between = new Map();

  // `view` is the page's state, read at every draw. `on` has the callbacks router, link and move.
  constructor(view, on) {
    this.view = view;
    this.on = on;
    this.element = byId("map");
    this.camera = new Camera(this.element, () => {
      on.move();
      this.redraw();
    });
  }

  load(network) {
    const first = this.routers.size === 0;
    this.routers = new Map(network.routers.map((router) => [router.name, this.makeRouter(router)]));
    this.links = network.links.map((link) => this.makeLink(link));
    this.between = new Map();
    for (const link of this.links) {
      link.a.neighbours.push(link.b);
      link.b.neighbours.push(link.a);
      this.between.set(link.pair, [...(this.between.get(link.pair) ?? []), link]);
    }
    const routers = [...this.routers.values()];
    for (const id of ["links", "raised-links"]) byId(id).replaceChildren();
    byId("routers").replaceChildren(...routers.map((router) => router.element));
    byId("labels").replaceChildren(...routers.map((router) => router.text));
    this.camera.extent = ["x", "y"].map((axis) => Math.max(...routers.map((router) => router[axis])));
    if (first) this.camera.fit();
    this.redraw();
  }

  // A click, or Enter on the keyboard. The end of a drag is neither.
  pressable(name, press) {
    return {
      role: "button",
      tabindex: 0,
      "aria-label": name,
      click: (event) => this.camera.dragged || press(this.camera.place(event)),
      keydown: (event) => {
        if (event.key !== "Enter" && event.key !== " ") return;
        event.preventDefault();
        const { left, top, width, height } = event.currentTarget.getBoundingClientRect();
        press(this.camera.place({ clientX: left + width / 2, clientY: top + height / 2 }));
      },
    };
  }

  makeRouter(given) {
    const router = { ...given, neighbours: [], halo: svg("circle", { class: "halo" }), dot: svg("circle", { class: "dot" }) };
    const title = svg("title", {}, router.label ? `${router.name} (${router.label})` : router.name);
    const attributes = this.pressable(`router ${router.name}`, (at) => this.on.router(router, at));
    router.element = svg("g", attributes, title, router.halo, router.dot);
    router.text = svg("text", {}, router.name);
    return router;
  }

  makeLink(given) {
    const [a, b] = given.ends.map((name) => this.routers.get(name));
    const link = { ...given, a, b, pair: pairKey(given.ends), title: given.ends.join(" – ") };
    link.lines = [svg("path", { class: "reach" }), svg("path", { class: "wire" })];
    const attributes = this.pressable(`link ${link.title}`, (at) => this.on.link(link, at));
    link.element = svg("g", attributes, svg("title", {}, link.title), ...link.lines);
    return link;
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw() {
    // Zooming in leaves fewer routers on the screen, so each can be drawn larger. A small screen is the reverse.
    const cramped = Math.max(1, ROOMY / (this.camera.width * this.camera.height || 1));
    const crowd = (this.routers.size * cramped) / this.camera.zoom ** 1.5;
    const dense = crowd > DENSE_ROUTERS;
    const packed = crowd > PACKED_ROUTERS;
    const radius = packed ? 2.2 : dense ? 3.8 : crowd > 30 ? 5.5 : 8;
    const undelivered = this.view.trace?.delivered === false;
    set(this.element, { class: classes({ dense, large: this.links.length > MANY_LINKS, undelivered }) });
    for (const router of this.routers.values()) router.at = this.camera.toScreen(router);
    this.drawLinks(dense);
    drawRoute(this, this.markPlaces);
    this.drawRouters(radius);
    this.drawLabels(radius, dense ? 11 : crowd > 30 ? 12 : 14, dense, packed);
  }

  drawLinks(dense) {
    const carried = new Set(this.view.trace?.failed.map(pairKey));
    const path = this.view.trace?.path ?? [];
    const crossed = new Set(path.slice(1).map((name, index) => pairKey([path[index], name])));
    const marks = [];
    this.markPlaces = [];
    for (const link of this.links) {
      const [[ax, ay], [bx, by]] = [link.a.at, link.b.at];
      const bow = (link.bend * (dense ? 10 : 30)) / (Math.hypot(bx - ax, by - ay) || 1);
      const [dx, dy] = [(ay - by) * bow, (bx - ax) * bow];
      link.control = [(ax + bx) / 2 + dx, (ay + by) / 2 + dy];
      for (const line of link.lines) set(line, { d: `M${link.a.at}Q${link.control} ${link.b.at}` });

      const state = this.view.linkState(link);
      const isCarried = carried.has(link.pair) && (state !== "up" || this.between.get(link.pair).length === 1);
      const near = link.ends.includes(this.view.selected);
      const flags = { link: true, carried: isCarried, near, chosen: link === this.view.menuLink };
      set(link.element, { class: classes(flags), "data-state": state });
      // Where links cross, a click goes to the one that the user can see.
      const raised = crossed.has(link.pair) || isCarried || state !== "up";
      link.notable = crossed.has(link.pair) || isCarried || near;
      const layer = byId(raised ? "raised-links" : "links");
      if (link.element.parentNode !== layer) layer.append(link.element);
      if (isCarried || state === "cut" || state === "blackhole") {
        const [x, y] = [link.control[0] - dx / 2, link.control[1] - dy / 2];
        const transform = `translate(${x} ${y}) scale(${dense && !isCarried ? 0.55 : 1})`;
        this.markPlaces.push([x, y]);
        const sign = state === "blackhole" ? "M-4 0H4" : "M-3.5-3.5l7 7m0-7l-7 7";
        const attributes = { class: classes({ mark: true, carried: isCarried }), "data-state": state, transform };
        marks.push(svg("g", attributes, svg("circle", { r: 10 }), svg("path", { d: sign })));
      }
    }
    byId("marks").replaceChildren(...marks);
  }

  drawRouters(radius) {
    const { trace, source, target, selected } = this.view;
    const [onPath, besideFailure] = [new Set(trace?.path), new Set(trace?.failed.flat())];
    const turns = new Set(trace?.met.map((place) => trace.path[place]));
    for (const router of this.routers.values()) {
      const state = this.view.routerState(router.name);
      const [end, chosen] = [router.name === source || router.name === target, router.name === selected];
      router.importance = 8 * chosen + 4 * end + 2 * onPath.has(router.name) + (state !== "up" || besideFailure.has(router.name));
      router.strong = router.importance > 0;
      router.turned = turns.has(router.name);
      const size = router.strong ? Math.max(radius, 5.5) : radius;
      set(router.element, {
        class: classes({ router: true, "on-path": onPath.has(router.name), turned: router.turned, strong: router.strong, end, chosen }),
        "data-state": state,
        transform: `translate(${router.at})`,
      });
      set(router.dot, { r: size });
      set(router.halo, { r: size + (radius > 5 || router.strong ? 4 : 2) });
      set(router.text, { class: classes({ strong: router.strong, failed: state !== "up" }) });
    }
  }

  drawLabels(radius, size, dense, packed) {
    const ranked = [...this.routers.values()].sort(
      (a, b) => b.importance - a.importance || b.neighbours.length - a.neighbours.length,
    );
    const { width, height } = this.camera;
    // In a crowd, only the costs that explain the probe's path or belong to the chosen router.
    const costs = this.links
      .filter((link) => link.notable || !dense)
      .sort((one, other) => other.notable - one.notable)
      .map((link) => {
        const spots = COST_PLACES.map((t) => along([link.a.at, link.control, link.b.at], t));
        return { text: link.cost, ends: [link.a, link.b], spots, strong: link.notable };
      });
    const named = packed ? ranked.filter((router) => router.importance >= 4 || router.turned) : ranked;
    const placed = placeLabels(named, costs, { size, radius, width, height, air: dense ? 34 : 2, marks: this.markPlaces });
    const captions = costs.filter((cost) => placed.has(cost)).map((cost) => {
      const [x, y] = placed.get(cost);
      return svg("text", { x, y, class: classes({ strong: cost.strong }) }, cost.text);
    });
    byId("costs").replaceChildren(...captions);
    set(byId("labels"), { "font-size": size });
    for (const router of ranked) {
      const at = placed.get(router);
      set(router.text, at ? { x: at[0], y: at[1], display: false } : { display: "none" });
    }
  }
}
