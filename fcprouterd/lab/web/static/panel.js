// The side panel: the probe's path and failures, its sender's notices, and the selected router's status.

import { byId, classes, html, milliseconds } from "./dom.js";

export function showTrace(trace) {
  const verdict = byId("verdict");
  const hops = (trace?.path.length ?? 0) - 1;
  verdict.hidden = !trace;
  verdict.className = classes({ tag: true, bad: !trace?.delivered });
  verdict.textContent = trace?.delivered ? `delivered in ${hops} hop${hops === 1 ? "" : "s"}` : trace?.problem || "not delivered";
  byId("why").textContent = trace?.detail ?? "";

  const steps = (trace?.path ?? []).map((name, place) => {
    const met = trace.failed.filter((_, index) => trace.met[index] === place);
    const others = met.map((ends) => ends.find((end) => end !== name));
    const note = met.length > 0 && html("small", {}, `✕ ${others.join(", ")}`);
    return html("li", { class: classes({ turned: met.length }), "data-hop": place || "" }, html("span", {}, name), note);
  });
  byId("path").replaceChildren(...steps);
  const carried = (trace?.failed ?? []).map((ends) => html("li", { class: "tag" }, ends.join(" – ")));
  byId("carried").replaceChildren(...(carried.length ? carried : [html("li", { class: "quiet" }, "None")]));
}

export function showNotices(held) {
  const remark = (text) => html("li", { class: "quiet" }, text);
  const items = (held?.rows ?? []).map(notice);
  if (held?.total > items.length) items.push(remark(`${held.total - items.length} more; fcpctl notices lists them all.`));
  const none = held?.problem ?? (held?.off ? "Turned off in this network's file." : "None");
  byId("notices").replaceChildren(...(items.length ? items : [remark(none)]));
}

function notice({ egress, policy, state, suspects, held_packets, age_s }) {
  const facts = [policy && `policy ${policy}`, `${Math.floor(age_s)} s`, held_packets && `${held_packets} held`];
  const verdict = html("span", { class: classes({ tag: true, bad: state !== "detour" }) }, state.replace("_", " "));
  return html(
    "li",
    {},
    html("div", { class: "heading" }, html("b", {}, `to ${egress}`), html("small", { class: "quiet grow" }, facts.filter(Boolean).join(" · ")), verdict),
    html("div", { class: "suspects" }, ...suspects.map((ends) => html("span", { class: "tag" }, ends.join(" – ")))),
  );
}

export function showStatus(router, state, report) {
  if (!router) {
    byId("status").replaceChildren(html("p", { class: "quiet" }, "Click a router to see its status or crash it. Click a link to cut it."));
    return;
  }
  const parts = [
    html("div", { class: "heading" }, html("b", {}, router.name), html("span", { class: classes({ tag: true, bad: state !== "up" }) }, state)),
    router.label && html("p", { class: "quiet" }, router.label),
    report?.problem && html("p", { class: "quiet" }, report.problem),
    report?.status && facts(report),
    report?.links && linkTable(report.links),
  ];
  byId("status").replaceChildren(...parts.filter(Boolean));
}

function facts({ status, counters }) {
  const drops = Object.entries(counters.drops).filter(([, count]) => count);
  const count = (name) => (counters.counts[name] ?? 0).toLocaleString("en");
  const rows = [
    ["Address", status.address],
    ["IPv6", status.address6],
    ["Map", status.map ? `revision ${status.map.revision}` : "none"],
    ["Packets in, through, out", ["ingress", "transit", "egress"].map((way) => count(`${way}_packets`)).join(" · ")],
    ["Detoured, rescued", ["detoured", "rescued"].map(count).join(" · ")],
    ...(drops.length ? drops.map(([reason, count]) => [`Dropped: ${reason.replaceAll("_", " ")}`, `${count}`]) : [["Dropped", "0"]]),
  ];
  return html("dl", {}, ...rows.filter(([, value]) => value).flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

function linkTable(links) {
  const rows = links.map((link) =>
    html(
      "tr",
      {},
      html("td", {}, link.neighbour),
      html("td", { class: link.state === "up" ? "good" : "bad", title: link.reason ?? false }, link.state),
      html("td", {}, `${link.cost}`),
      html("td", {}, link.state === "up" && link.rtt_ms != null ? milliseconds(link.rtt_ms) : "–"),
    ),
  );
  return html("table", {}, html("tr", {}, ...["Neighbour", "State", "Cost", "RTT"].map((name) => html("th", {}, name))), ...rows);
}
