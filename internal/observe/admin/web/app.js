// The page as a whole: the view that its address names, the token, and the refresh.

import { api, hasToken, setToken } from "./api.js";
import * as detail from "./detail.js";
import { byId, clock, plural, setAttribute, setText } from "./dom.js";
import "./explain.js";
import * as listing from "./listing.js";
import * as overrides from "./overrides.js";
import * as table from "./table.js";

const refreshMilliseconds = 1000;
const views = ["connections", "overrides", "explain", "setup"];
let view = views[0];
let locked = false;

// showView keeps the other views laid out, so that each keeps its scroll position.
function showView() {
  for (const name of views) {
    byId(`${name}-view`).classList.toggle("current", name === view && !locked);
    setAttribute(document.querySelector(`nav [href="#${name}"]`), "aria-current", name === view ? "page" : null);
  }
  byId("login").hidden = !locked;
}

const linkedConnection = () => location.hash.match(/^#connection=(\d{1,15})$/)?.[1];

// followAddress shows what the address names: a view, or #connection=ID.
function followAddress() {
  view = views.find((name) => location.hash === `#${name}`) ?? views[0];
  showView();
  const id = linkedConnection();
  detail.show(id ? Number(id) : null);
  if (id) table.select(Number(id));
}

// openDetail adds one step to the browser's history, however many rows are looked at, so that Back closes the detail.
function openDetail(id) {
  if (detail.isOpen()) history.replaceState(null, "", `#connection=${id}`);
  else history.pushState(null, "", `#connection=${id}`);
  followAddress();
}

function closeDetail() {
  history.replaceState(null, "", "#connections");
  followAddress();
  table.focus();
}

function setLocked(isLocked) {
  setText(byId("login-error"), isLocked && hasToken() ? "The proxy refused that token." : "");
  if (locked === isLocked) return;
  locked = isLocked;
  showView();
  if (locked) byId("token").focus();
}

function showStatus(status) {
  document.querySelectorAll(".proxy").forEach((node) => setText(node, status.proxy));
  setText(byId("status"), `Proxy ${status.proxy} · DNS ${status.dns} · ${plural(status.cached_answers, "answer")} cached`);
  const failure = status.reload_failure;
  byId("reload-failure").hidden = !failure;
  setText(byId("reload-time"), failure ? clock(failure.time) : "");
  setText(byId("reload-error"), failure?.error ?? "");
}

async function refresh() {
  try {
    const status = await api("status");
    // A listener on every address is reached as this page was.
    status.proxy = (status.proxies?.[0] ?? "HOST:PORT").replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
    setLocked(false);
    showStatus(status);
    if (view === "connections") await Promise.all([listing.refresh(status), detail.refresh()]);
    if (view === "overrides") await overrides.refresh();
    setText(byId("trouble"), "");
  } catch (error) {
    const needsToken = error.status === 401;
    if (needsToken) setLocked(true);
    setText(byId("trouble"), needsToken ? "" : error.message);
  }
}

// arrive is for an address that the page did not set itself. A linked row can be brought into view only once it is listed.
async function arrive() {
  followAddress();
  await refresh();
  if (!linkedConnection() || locked) return;
  followAddress();
  detail.focus();
}

// keepRefreshing waits for each refresh to end, so that a slow proxy is not asked twice at once.
async function keepRefreshing() {
  await arrive();
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, refreshMilliseconds));
    if (!document.hidden) await refresh();
  }
}

const isListCovered = () => getComputedStyle(byId("listing")).visibility === "hidden";

byId("grid").addEventListener("choose", ({ detail: id }) => (detail.isOpen() ? openDetail(id) : table.select(id)));
byId("grid").addEventListener("open", ({ detail: id }) => {
  openDetail(id);
  if (isListCovered()) detail.focus();
});
byId("grid").addEventListener("enter", ({ detail: id }) => {
  openDetail(id);
  detail.focus();
});
byId("close").addEventListener("click", closeDetail);

document.addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=checkbox])");
  if (typing || event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape" && detail.isOpen()) closeDetail();
  if (event.key === "/" && !isListCovered()) {
    event.preventDefault();
    byId("filter").focus();
  }
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  arrive();
});

addEventListener("hashchange", arrive);
keepRefreshing();
