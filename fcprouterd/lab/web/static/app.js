// The page's state, its connection to the lab, and what each click does.

import { Charts } from "./chart.js";
import { byId, classes, html, milliseconds } from "./dom.js";
import { NetworkMap } from "./map.js";
import { showNotices, showStatus, showTrace } from "./panel.js";

const NO_SERVER = "fcplab web does not answer. Start it again, and open the address that it prints.";
const token = new URLSearchParams(location.search).get("token");
const view = {
  source: null,
  target: null,
  current: false,
  selected: null,
  menuLink: null,
  trace: null,
  report: null,
  links: new Map(), // these two hold only what is not up
  routers: new Map(),
  linkState: (link) => view.links.get(link.id) ?? "up",
  routerState: (name) => view.routers.get(name) ?? "up",
};
const charts = new Charts();
const map = new NetworkMap(view, { router: routerMenu, link: linkMenu, move: closeMenu });
let socket;
let alertTimer;

const receive = {
  network(network) {
    document.title = `${network.name} · fcplab`;
    byId("title").textContent = network.name;
    closeMenu();
    map.load(network);
    const names = [...map.routers.keys()].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
    for (const id of ["source", "target", "names"]) byId(id).replaceChildren(...names.map((name) => new Option(name, name)));
    const stillThere = map.routers.has(view.source) && map.routers.has(view.target);
    watch(...(stillThere ? [view.source, view.target] : network.far_apart));
    follow(view.current);
    select(map.routers.has(view.selected) ? view.selected : null);
  },

  state({ links, routers, problem }) {
    showTrouble(problem);
    if (problem) return;
    view.links = new Map(Object.entries(links));
    view.routers = new Map(Object.entries(routers));
    showCount("routers-up", map.routers.size, view.routers.size, "routers");
    showCount("links-up", map.links.length, view.links.size, "links");
    byId("repair-all").disabled = view.routers.size + view.links.size === 0;
    refreshStatus();
    map.redraw();
  },

  trace(trace) {
    if (!isWatched(trace) || trace.current !== view.current) return;
    if (view.trace && String(view.trace.path) !== String(trace.path)) charts.markChange(trace.time);
    view.trace = trace;
    showTrace(trace);
    map.redraw();
  },

  notices(held) {
    if (held.source === view.source) showNotices(held);
  },

  sample(sample) {
    if (isWatched(sample)) charts.add(sample);
  },

  router(report) {
    if (report.name !== view.selected) return;
    view.report = report;
    refreshStatus();
  },

  problem: ({ message }) => warn(message),
};

const isWatched = ({ source, target }) => source === view.source && target === view.target;

function connect() {
  socket = new WebSocket(`ws://${location.host}/api/live?token=${encodeURIComponent(token)}`);
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    receive[message.type](message);
  };
  socket.onclose = ({ reason }) => {
    showTrouble(reason || NO_SERVER);
    setTimeout(connect, 2000);
  };
}

function send(message) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
}

async function act(action) {
  try {
    const response = await fetch("/api/act", {
      method: "POST",
      headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
      body: JSON.stringify(action),
    });
    if (!response.ok) warn(await response.text());
  } catch {
    warn(NO_SERVER);
  }
}

function watch(source, target) {
  Object.assign(view, { source, target, trace: null });
  byId("source").value = source;
  byId("target").value = target;
  send({ type: "watch", source, target });
  charts.reset();
  showTrace(null);
  showNotices(null);
  map.redraw();
}

function follow(current) {
  Object.assign(view, { current, trace: null }); // another kind of probe is no change of path
  byId("follow-fresh").setAttribute("aria-pressed", !current);
  byId("follow-current").setAttribute("aria-pressed", current);
  send({ type: "follow", current });
  showTrace(null);
  map.redraw();
}

function select(name) {
  Object.assign(view, { selected: name, report: null });
  send({ type: "select", router: name });
  refreshStatus();
  map.redraw();
}

function refreshStatus() {
  showStatus(map.routers.get(view.selected), view.routerState(view.selected), view.report);
}

function showCount(id, total, failed, what) {
  byId(id).textContent = `${total - failed} of ${total} ${what} up`;
  byId(id).className = classes({ count: true, bad: failed });
}

function showTrouble(trouble) {
  const live = !trouble;
  Object.assign(byId("trouble"), { textContent: trouble ?? "", hidden: live });
  byId("connection").textContent = live ? "live" : "disconnected";
  byId("connection").className = classes({ count: true, bad: !live });
  document.body.classList.toggle("offline", !live);
}

function warn(message) {
  Object.assign(byId("alert"), { textContent: message, hidden: false });
  clearTimeout(alertTimer);
  alertTimer = setTimeout(() => (byId("alert").hidden = true), 8000);
}

function linkMenu(link, at) {
  const state = view.linkState(link);
  const facts = [state, `cost ${link.cost}`, link.delay !== null && milliseconds(link.delay)].filter(Boolean);
  const choice = (text, action, enabled) => [text, action, enabled, () => act({ action, link: link.id })];
  openMenu(at, link.title, facts.join(" · "), [
    choice("Cut", "cut", state !== "cut"),
    choice("Blackhole", "blackhole", state !== "blackhole"),
    choice("Repair", "repair", state !== "up"),
  ]);
  view.menuLink = link;
  map.redraw();
}

function routerMenu({ name, label }, at) {
  const [text, action] = view.routerState(name) === "up" ? ["Crash", "crash"] : ["Start", "start"];
  select(name);
  openMenu(at, name, label, [
    ["Probe from", "", name !== view.source, () => watch(name, name === view.target ? view.source : view.target)],
    ["Probe to", "", name !== view.target, () => watch(name === view.source ? view.target : view.source, name)],
    [text, action, true, () => act({ action, router: name })],
  ]);
}

function openMenu([x, y], title, detail, choices) {
  closeMenu();
  const menu = byId("menu");
  const buttons = choices.map(([text, style, enabled, run]) => {
    const click = () => {
      closeMenu();
      run();
    };
    return html("button", { class: style, disabled: !enabled && "", click }, text);
  });
  menu.replaceChildren(html("b", {}, title), html("p", { class: "quiet" }, detail), html("div", { class: "actions" }, ...buttons));
  menu.hidden = false;
  menu.style.left = `${Math.max(8, Math.min(x + 14, map.camera.width - menu.offsetWidth - 8))}px`;
  menu.style.top = `${y + 22 + menu.offsetHeight < map.camera.height ? y + 14 : Math.max(8, y - 14 - menu.offsetHeight)}px`;
  buttons.find((button) => !button.disabled).focus({ preventScroll: true });
}

function closeMenu() {
  byId("menu").hidden = true;
  view.menuLink = null;
}

function find() {
  const wanted = byId("find").value.trim().toLowerCase();
  const routers = [...map.routers.values()];
  const found =
    routers.find(({ name }) => name.toLowerCase() === wanted) ??
    routers.find(({ name, label }) => `${name} ${label ?? ""}`.toLowerCase().includes(wanted));
  if (!wanted) return;
  if (!found) return warn(`No router's name or label has "${wanted}" in it.`);
  select(found.name);
  map.camera.look(found, Math.max(map.camera.zoom, Math.sqrt(map.routers.size / 30)));
}

function dismiss() {
  closeMenu();
  map.redraw();
}

for (const id of ["source", "target"]) byId(id).onchange = () => watch(byId("source").value, byId("target").value);
byId("swap").onclick = () => watch(view.target, view.source);
byId("follow-fresh").onclick = () => follow(false);
byId("follow-current").onclick = () => follow(true);
byId("find").onchange = find;
byId("repair-all").onclick = () => act({ action: "repair-all" });
byId("zoom-in").onclick = () => map.camera.zoomBy(1.6);
byId("zoom-out").onclick = () => map.camera.zoomBy(1 / 1.6);
byId("zoom-fit").onclick = () => map.camera.fit();
byId("map").addEventListener("click", (event) => event.target === byId("map") && dismiss());
addEventListener("keydown", (event) => event.key === "Escape" && dismiss());
connect();
