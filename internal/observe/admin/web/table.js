// The table of connections. Its rows are kept between updates, and so are the selection and the scroll position.

import { byId, bytes, clock, duration, element, plural, setAttribute, setText } from "./dom.js";
import { isError, methodOf, statusParts, tagsOf, targetParts } from "./words.js";

const columns = ["time", "method", "status", "request", "effects", "endpoint", "protocol", "size", "duration"];
const grid = byId("grid");
const scroller = byId("scroller");

// A line is one row: a connection, or the newest of a group of repeats. It has a key, the connection that it shows,
// the ids that it stands for, and its group if it has one.
let lines = [];
let connections = [];
let selected = null; // a connection's id
const rows = new Map(); // by the key of the line
const expanded = new Set(); // the keys of groups
let rowsMade = 0;

// repeatKey is the same for the connections in which one client asked for the same thing, with the same result.
function repeatKey(c) {
  const client = c.client.replace(/:\d+$/, "");
  const result = [c.status, c.outcome, c.live, c.endpoint, c.routed_to, c.protocol, c.effects];
  return JSON.stringify([client, c.user, c.door, c.method, c.origin, c.path, ...result]);
}

function groupRepeats() {
  const groups = new Map();
  for (const c of connections) {
    const key = byId("group").checked ? repeatKey(c) : c.id;
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(c);
  }
  return groups;
}

function linesOfGroup([key, members]) {
  const [newest, ...older] = members;
  const group = older.length > 0 ? { key, size: members.length, open: expanded.has(key) } : null;
  if (!group?.open) return [{ key, connection: newest, ids: members.map((c) => c.id), group }];
  const repeats = older.map((c) => ({ key: c.id, connection: c, ids: [c.id], group, isRepeat: true }));
  return [{ key, connection: newest, ids: [newest.id], group }, ...repeats];
}

function newRow() {
  const row = element("tr", "", ...columns.map((name) => element("td", name)));
  row.id = `row-${rowsMade++}`;
  const repeats = element("button", "repeats");
  repeats.type = "button";
  repeats.tabIndex = -1; // the arrow keys do its work
  const target = element("span", "target", ...["scheme", "host", "folders", "file"].map((name) => element("span", name)));
  row.querySelector(".request").append(element("div", "", repeats, target));
  row.querySelector(".status").append(element("span"), " ", element("span", "state"));
  return row;
}

function setParts(node, texts) {
  [...node.children].forEach((part, i) => setText(part, texts[i] ?? ""));
}

function fillRow(row, { connection: c, group, isRepeat }) {
  const [time, method, status, request, effects, endpoint, protocol, size, took] = row.cells;
  const [repeats, target] = request.firstChild.children;
  const headsGroup = Boolean(group) && !isRepeat;
  setText(time, clock(c.time));
  setText(method, methodOf(c));
  setParts(status, statusParts(c));
  setText(repeats, headsGroup ? `×${group.size}` : "");
  setParts(target, targetParts(c));
  setText(effects, tagsOf(c).join(" "));
  setText(endpoint, c.endpoint ?? c.routed_to ?? "");
  setText(protocol, c.protocol ?? "");
  setText(size, bytes(c.received));
  setText(took, duration(c.duration_us));
  for (const cell of [target, effects, endpoint]) setAttribute(cell, "title", cell.textContent || null);
  setAttribute(status, "title", c.error ?? null);
  setAttribute(repeats, "aria-label", headsGroup ? plural(group.size, "time") : null);
  setAttribute(row, "aria-expanded", headsGroup ? group.open : null);
  setAttribute(row, "aria-level", isRepeat ? 2 : 1);
  row.classList.toggle("error", isError(c));
  row.classList.toggle("live", c.live);
  row.classList.toggle("routed", Boolean(c.routed_to));
}

// visibleRows notes where each row in view is. At the very top there are none to hold still: new rows come into view.
function visibleRows() {
  if (scroller.scrollTop === 0) return [];
  const bottom = scroller.scrollTop + scroller.clientHeight;
  return lines
    .map((line) => ({ line, top: rows.get(line.key).offsetTop }))
    .filter(({ top }) => top >= scroller.scrollTop && top < bottom);
}

// holdStill scrolls so that the rows that were in view stay where they were. A group that has gained a repeat has moved.
function holdStill(visible, scrollTop) {
  const shownBy = new Map(lines.map((line) => [line.key, line.connection.id]));
  const anchor = visible.find(({ line }) => shownBy.get(line.key) === line.connection.id);
  if (anchor) scroller.scrollTop = scrollTop + rows.get(anchor.line.key).offsetTop - anchor.top;
}

function placeRows() {
  const keys = new Set(lines.map((line) => line.key));
  for (const [key, row] of rows) {
    if (keys.has(key)) continue;
    row.remove();
    rows.delete(key);
  }
  const body = byId("rows");
  let next = body.firstChild;
  for (const line of lines) {
    if (!rows.has(line.key)) rows.set(line.key, newRow());
    const row = rows.get(line.key);
    fillRow(row, line);
    if (row === next) next = row.nextSibling;
    else body.insertBefore(row, next);
  }
}

function render() {
  const scrollTop = scroller.scrollTop;
  const visible = visibleRows();
  lines = [...groupRepeats()].flatMap(linesOfGroup);
  placeRows();
  markSelection();
  holdStill(visible, scrollTop);
}

const selectedLine = () => lines.find((line) => line.ids.includes(selected));

function markSelection() {
  const current = rows.get(selectedLine()?.key);
  for (const row of rows.values()) setAttribute(row, "aria-selected", row === current);
  setAttribute(grid, "aria-activedescendant", current?.id ?? null);
}

// show lists the connections, which are sorted with the newest first.
export function show(list) {
  connections = list;
  render();
}

// select marks the row that stands for a connection, and brings it into view.
export function select(id) {
  selected = id;
  markSelection();
  rows.get(selectedLine()?.key)?.scrollIntoView({ block: "nearest" });
}

export function scrollToTop() {
  scroller.scrollTop = 0;
}

export const focus = () => grid.focus({ preventScroll: true });

// announce tells the page of the user's wish: to choose a connection, or to open its detail too.
function announce(type, line) {
  if (line) grid.dispatchEvent(new CustomEvent(type, { detail: line.connection.id }));
}

function setExpanded(group, open) {
  if (!group) return;
  if (open) expanded.add(group.key);
  else expanded.delete(group.key);
  render();
}

// lineAfterKey returns the index of the line that a key moves to, or undefined for another key.
function lineAfterKey(key) {
  const at = lines.indexOf(selectedLine());
  const page = Math.floor(scroller.clientHeight / grid.tHead.offsetHeight) - 2;
  return { ArrowDown: at + 1, ArrowUp: at - 1, PageDown: at + page, PageUp: at - page, Home: 0, End: lines.length }[key];
}

grid.addEventListener("keydown", (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  const index = lineAfterKey(event.key);
  if (index !== undefined) {
    announce("choose", lines[Math.max(0, Math.min(index, lines.length - 1))]);
  } else if (event.key === "ArrowRight" || event.key === "ArrowLeft") {
    setExpanded(selectedLine()?.group, event.key === "ArrowRight");
  } else if (event.key === "Enter") {
    announce("enter", selectedLine() ?? lines[0]);
  } else {
    return;
  }
  event.preventDefault();
});

byId("rows").addEventListener("click", (event) => {
  const line = lines[event.target.closest("tr")?.sectionRowIndex];
  focus();
  if (event.target.matches(".repeats")) setExpanded(line.group, !line.group.open);
  else announce("open", line);
});

byId("group").addEventListener("change", render);
