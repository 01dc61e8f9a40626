// The detail of one connection.

import { api, request } from "./api.js";
import { byId, bytes, duration, element, setText } from "./dom.js";
import { resolution, timeline } from "./picture.js";
import { methodOf, statusParts, targetOf } from "./words.js";

let wanted = null; // the id of the connection to show
let shown = null; // that connection, once it has been fetched

function factsOf(c) {
  return {
    Status: statusParts(c).join(", "),
    Started: new Date(c.time).toLocaleString([], { hourCycle: "h23" }),
    Duration: duration(c.duration_us) + (c.live ? " so far" : ""),
    Traffic: `${bytes(c.sent)} sent, ${bytes(c.received)} received`,
    Client: `${c.client}, by ${c.door}`,
    User: c.user,
    Endpoint: c.endpoint,
    Address: c.address,
    Protocol: c.protocol,
    Upgrade: c.upgrade,
    ECH: c.ech,
    Parent: c.parent,
    Rule: c.rule,
    "Would deny": c.would_deny,
    "Not intercepted": c.not_intercepted,
    "Ended by": c.ended_by && `the ${c.ended_by}`,
    "Request id": c.request_id,
  };
}

// showFacts changes only the text that differs, since an open connection is shown again and again.
function showFacts(facts) {
  const list = byId("facts");
  const texts = Object.entries(facts).filter(([, value]) => value).flat();
  if (list.children.length !== texts.length) list.replaceChildren(...texts.map((_, i) => element(i % 2 ? "dd" : "dt")));
  texts.forEach((text, i) => setText(list.children[i], text));
  byId("facts-title").hidden = texts.length === 0;
}

function pictures(c) {
  const whyNoRace = c.reused ? "None: it used a connection that was open." : "Nothing was dialled.";
  if (!c.resolution) return [];
  return [
    element("h3", "", "Resolution"),
    resolution(c.resolution, c),
    element("h3", "", "Dial race"),
    c.attempts.length > 0 ? timeline(c) : element("p", "quiet", whyNoRace),
  ];
}

function showConnection(c) {
  if (!shown) { // an open connection keeps its pictures
    byId("pictures").replaceChildren(...pictures(c));
    byId("detail-body").scrollTop = 0;
    setText(byId("end-error"), "");
  }
  shown = c;
  setText(byId("detail-title"), `${methodOf(c)} ${targetOf(c)}`.trim());
  setText(byId("summary"), c.summary);
  setText(byId("detail-error"), c.error ?? "");
  byId("detail-error").className = c.failed ? "bad" : "quiet";
  byId("ending").hidden = !c.live;
  showFacts(factsOf(c));
}

function showAbsence(text) {
  setText(byId("detail-title"), `Connection ${wanted}`);
  setText(byId("summary"), text);
  setText(byId("detail-error"), "");
  byId("pictures").replaceChildren();
  byId("ending").hidden = true;
  showFacts({});
}

// refresh fetches the connection, unless it is shown and has ended. What is shown stays when it leaves the history.
export async function refresh() {
  const id = wanted;
  if (id === null || shown?.live === false) return;
  try {
    const c = await api(`connections/${id}`);
    const isAnother = shown !== null && shown.time !== c.time; // the proxy has restarted
    if (id === wanted && !isAnother) showConnection(c);
  } catch (error) {
    const gone = "This connection has left the history, which keeps only the newest ones (--history) until the proxy stops.";
    if (id === wanted && !shown) showAbsence(error.status === 404 ? gone : error.message);
  }
}

byId("end").addEventListener("click", async () => {
  const c = shown;
  if (c === null) return; // another is being fetched
  try {
    await request(`connections/${c.id}?${new URLSearchParams({ time: c.time })}`, { method: "DELETE" });
    focus(); // the button is about to go
  } catch (error) {
    if (c.id === wanted) setText(byId("end-error"), error.message);
  }
  refresh();
});

export const isOpen = () => wanted !== null;

// show opens the detail of a connection, or closes it if the id is null.
export function show(id) {
  if (id === wanted) return;
  const wasOpen = isOpen();
  wanted = id;
  shown = null;
  byId("detail").hidden = !isOpen();
  if (!wasOpen) showAbsence("");
  refresh();
}

export const focus = () => byId("detail-title").focus();
