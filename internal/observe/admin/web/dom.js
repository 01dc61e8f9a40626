// Everything on the page is built here, and strings only ever become text nodes: names and DNS data are not ours.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export const byId = (id) => document.getElementById(id);

export function duration(microseconds) {
  if (microseconds < 1e5) return `${(microseconds / 1e3).toFixed(1)} ms`;
  return microseconds < 1e6 ? `${Math.round(microseconds / 1e3)} ms` : `${(microseconds / 1e6).toFixed(1)} s`;
}

export function bytes(count) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log10(count || 1) / 3), units.length - 1);
  return `${(count / 1000 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export const hostPort = (host, port) => `${host.includes(":") ? `[${host}]` : host}:${port}`;
