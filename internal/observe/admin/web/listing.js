// Which connections the table shows: the filters, pause, clear and export.

import { api } from "./api.js";
import { byId, notify, plural, save, setText } from "./dom.js";
import * as table from "./table.js";
import { isError } from "./words.js";

const maxRows = 1000;

let connections = [];
let status = null; // the proxy's, as last seen
let newest = 0; // the highest id that the proxy was seen to have
let clearedAt = 0; // ids up to this one are hidden
let pausedAt = null; // ids after this one are hidden
let latestLoad = 0;

function query() {
  const params = new URLSearchParams({ filter: byId("filter").value, limit: maxRows, after: clearedAt });
  if (byId("errors").checked) params.set("errors", 1);
  if (byId("changed").checked) params.set("changed", 1);
  if (pausedAt !== null) params.set("until", pausedAt);
  return params;
}

async function load() {
  const thisLoad = ++latestLoad;
  const list = await api(`connections?${query()}`);
  if (thisLoad !== latestLoad) return; // a newer one has started
  connections = list.sort((a, b) => b.id - a.id);
  newest = Math.max(newest, connections[0]?.id ?? 0);
  table.show(connections);
  describe();
}

const isFiltered = () => byId("filter").value.trim() !== "" || byId("errors").checked || byId("changed").checked;

function whyEmpty() {
  if (!status) return "";
  if (!status.history) return "The history is off (--history 0).";
  if (isFiltered()) return "No connection matches.";
  if (pausedAt !== null) return "The list is paused.";
  if (clearedAt > 0) return "No connections since the list was cleared.";
  return `No connections yet. Try: curl -x ${status.proxy} https://example.com/`;
}

function describe() {
  const errors = connections.filter(isError).length;
  const parts = [
    (connections.length === maxRows ? "The newest " : "") + plural(connections.length, "connection"),
    errors > 0 && plural(errors, "error"),
    pausedAt !== null && `paused, ${newest - pausedAt} new`,
  ];
  setText(byId("count"), parts.filter(Boolean).join(" · "));
  setText(byId("empty"), connections.length > 0 ? "" : whyEmpty());
  byId("restore").hidden = clearedAt === 0;
}

// refresh takes the proxy's status, and updates the table unless it is paused.
export async function refresh(current) {
  const restarted = status !== null && status.started !== current.started;
  if (restarted) { // the ids begin again
    newest = clearedAt = 0;
    setPaused(false);
  }
  status = current;
  newest = Math.max(newest, status.newest_id);
  if (pausedAt === null) await load();
  else describe();
}

async function reload() {
  await load().catch((error) => notify(error.message));
  table.scrollToTop();
}

function setPaused(paused) {
  latestLoad++; // an answer that is on its way is for the other state
  pausedAt = paused ? newest : null;
  byId("pause").setAttribute("aria-pressed", paused);
  describe();
}

// exportList saves the listed connections, each with its detail if the proxy still has that.
async function exportList() {
  const listed = connections;
  const params = query();
  params.set("detail", 1);
  params.set("until", listed[0]?.id ?? 0);
  const details = await api(`connections?${params}`).catch(() => []);
  const detailsById = new Map(details.map((c) => [c.id, c]));
  const text = JSON.stringify(listed.map((c) => detailsById.get(c.id) ?? c), null, 2);
  save("svcbproxy-connections.json", new Blob([text, "\n"], { type: "application/json" }));
  notify(`Exported ${plural(listed.length, "connection")}.`);
}

for (const id of ["filter", "errors", "changed"]) byId(id).addEventListener("input", reload);

byId("pause").addEventListener("click", () => {
  setPaused(pausedAt === null);
  if (pausedAt === null) load().catch((error) => notify(error.message));
});

byId("clear").addEventListener("click", () => {
  latestLoad++;
  clearedAt = pausedAt ?? newest;
  connections = [];
  table.show(connections);
  describe();
});

byId("restore").addEventListener("click", () => {
  clearedAt = 0;
  table.focus(); // the button is about to go
  reload();
});

byId("export").addEventListener("click", exportList);
