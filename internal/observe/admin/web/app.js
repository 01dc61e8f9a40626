import { byId, bytes, duration, element } from "./dom.js";
import { resolution, timeline } from "./picture.js";

const refreshMilliseconds = 1000;
const rows = new Map(); // by id; kept between refreshes, so that focus and selection stay where they are
let selected = null;
let latestRefresh = 0;

async function api(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { ...options, headers });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.status === 204 ? null : response.json();
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function newRow(id) {
  const open = element("button", "link");
  open.type = "button";
  const cells = ["Time", "Origin", "Endpoint", "Protocol", "Upgrade", "ECH", "Bytes", "Result"].map((label) => {
    const cell = element("td", "", label === "Origin" && open);
    cell.dataset.label = label;
    return cell;
  });
  const row = element("tr", "", ...cells);
  row.addEventListener("click", () => showDetail(id));
  return row;
}

function closedText(c) {
  if (c.ended_by) return `closed by the ${c.ended_by}`;
  return String(c.status ?? "closed");
}

function fillRow(row, c) {
  const [time, origin, ...rest] = row.cells;
  setText(time, new Date(c.time).toLocaleTimeString([], { hour12: false }));
  setText(origin.firstChild, c.origin + (c.path ?? "") || c.door);
  const result = c.error ?? (c.live ? "open" : closedText(c));
  const traffic = `↑ ${bytes(c.sent)} ↓ ${bytes(c.received)}`;
  const texts = [c.endpoint, c.protocol, c.upgrade, c.ech, traffic, result];
  texts.forEach((text, i) => setText(rest[i], text ?? ""));
  rest.at(-1).className = c.failed ? "bad" : c.live ? "good" : "";
}

function showRows(connections) {
  const body = byId("rows");
  const shown = new Set(connections.map((c) => c.id));
  for (const [id, row] of rows) {
    if (!shown.has(id)) {
      row.remove();
      rows.delete(id);
    }
  }
  connections.sort((a, b) => b.id - a.id).forEach((c, i) => {
    if (!rows.has(c.id)) {
      rows.set(c.id, newRow(c.id));
      body.insertBefore(rows.get(c.id), body.rows[i] ?? null);
    }
    fillRow(rows.get(c.id), c);
  });
}

function showStatus(status) {
  // A listener on every address is reached as this page was.
  const proxy = (status.proxies?.[0] ?? "HOST:PORT").replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
  document.querySelectorAll(".proxy").forEach((node) => setText(node, proxy));
  setText(byId("status"), `Proxy ${proxy} · DNS ${status.dns} · ${status.cached_answers} answers cached`);
  setText(byId("empty"), rows.size ? "" : whyEmpty(status, proxy));
}

function whyEmpty(status, proxy) {
  if (!status.history) return "The history is off (--history 0).";
  if (byId("filter").value) return "No connection matches the filter.";
  return `No connections yet. Try: curl -x ${proxy} https://example.com/`;
}

async function refresh() {
  latestRefresh++;
  const thisRefresh = latestRefresh;
  const query = new URLSearchParams({ filter: byId("filter").value });
  try {
    const [status, connections] = await Promise.all([api("status"), api(`connections?${query}`)]);
    if (thisRefresh !== latestRefresh) return; // a newer one has started
    showRows(connections);
    showStatus(status);
  } catch (error) {
    setText(byId("status"), error instanceof TypeError ? "The proxy does not answer." : error.message);
  }
}

function select(id) {
  rows.get(selected)?.classList.remove("selected");
  selected = id;
  rows.get(selected)?.classList.add("selected");
}

function detailParts(c) {
  const facts = [
    `${c.door} from ${c.client}`,
    c.user && `user ${c.user}`,
    c.rule && `rule ${c.rule}`,
    duration(c.duration_us),
  ];
  const whyNoRace = c.reused ? "None: it used a connection that was open." : "Nothing was dialled.";
  return [
    element("p", "quiet", facts.filter(Boolean).join(" · ")),
    c.error && element("p", c.failed ? "bad" : "", c.error),
    element("h3", "", "Resolution"),
    c.resolution ? resolution(c.resolution, c) : element("p", "quiet", "Nothing was looked up."),
    element("h3", "", "Dial race"),
    c.attempts.length ? timeline(c.attempts) : element("p", "quiet", whyNoRace),
  ];
}

async function showDetail(id) {
  select(id);
  let title = "Connection";
  let parts;
  try {
    const c = await api(`connections/${id}`);
    title = [c.method, c.origin + (c.path ?? "")].join(" ").trim() || title;
    parts = detailParts(c);
  } catch (error) {
    parts = [element("p", "bad", error.message)];
  }
  if (selected !== id) return;
  setText(byId("detail-title"), title);
  byId("detail-body").replaceChildren(...parts.filter(Boolean));
  byId("detail").hidden = false;
  byId("detail-title").focus();
}

function closeDetail() {
  byId("detail").hidden = true;
  (rows.get(selected)?.querySelector("button") ?? byId("filter")).focus();
  select(null);
}

byId("close").addEventListener("click", closeDetail);
byId("detail").addEventListener("keydown", (event) => {
  if (event.key === "Escape") closeDetail();
});
byId("filter").addEventListener("input", refresh);

byId("explain").addEventListener("submit", async (event) => {
  event.preventDefault();
  const out = byId("explanation");
  out.replaceChildren(element("p", "quiet", "Looking it up…"));
  const body = new URLSearchParams({ url: byId("url").value });
  const answer = await api("explain", { method: "POST", body }).catch((error) => ({ error: error.message }));
  out.replaceChildren(element("div", "",
    answer.error && element("p", "bad", answer.error),
    answer.resolution && resolution(answer.resolution)));
});

byId("flush").addEventListener("click", async () => {
  const outcome = await api("flush", { method: "POST" })
    .then(() => "The DNS cache is flushed.")
    .catch((error) => error.message);
  setText(byId("notice"), outcome);
  setTimeout(() => setText(byId("notice"), ""), 4 * refreshMilliseconds);
  refresh();
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  byId("token").value = "";
  refresh();
});

setInterval(() => {
  const paused = document.hidden || byId("pause").checked;
  if (!paused) refresh();
}, refreshMilliseconds);
refresh();
