// How the list and the detail name a connection.

const tunnelMethods = {
  connect: "CONNECT",
  socks5: "SOCKS5",
  socks4: "SOCKS4",
  "socks5-udp": "UDP",
  "connect-udp": "UDP",
  transparent: "TCP",
  intercept: "TLS",
  dns: "DNS",
};

export const methodOf = (c) => c.method ?? tunnelMethods[c.door] ?? "";

export const targetOf = (c) => c.origin + (c.path ?? "") || `from ${c.client}`;

export const isError = (c) => c.failed || ("method" in c && c.status >= 400);

// targetParts cuts the target into scheme, host, folders and file, so that a narrow column can drop the least telling.
export function targetParts(c) {
  if (!c.origin) return ["", targetOf(c), "", ""];
  const scheme = c.origin.match(/^\w+:\/\//)?.[0] ?? "";
  const path = c.path ?? "";
  const cut = Math.max(0, path.lastIndexOf("/", path.length - 2));
  return [scheme, c.origin.slice(scheme.length), path.slice(0, cut), path.slice(cut)];
}

function stateOf(c) {
  if (c.failed) return c.outcome.replaceAll("_", " ");
  if (c.live) return "open";
  if (c.outcome === "client_gone" || c.outcome === "cancelled") return "cancelled";
  return c.method ? "" : "closed";
}

// statusParts returns the status of an HTTP request and the state, or whichever there is. A tunnel's state says it all.
export const statusParts = (c) => [c.method && c.status, stateOf(c)].filter(Boolean).map(String);

export const tagsOf = (c) => (c.routed_to ? ["route"] : (c.effects ?? []));
