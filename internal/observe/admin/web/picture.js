// Pictures of a resolution and of a dial race.

import { duration, element, hostPort } from "./dom.js";

const box = (className, title, note) =>
  element("div", `box ${className}`, element("strong", "", title), note && element("small", "", note));

function aboutEndpoint(endpoint) {
  const kind = { service: `priority ${endpoint.priority}`, alias: "last alias target", origin: "the origin itself" }[endpoint.kind];
  return [kind, endpoint.alpn?.join(", "), endpoint.ech && "ECH"].filter((part) => part).join(" · ");
}

function branch(endpoint, chosen, address) {
  const addresses = (endpoint.addrs ?? []).map((addr) =>
    box(chosen && addr === address ? "won" : "", addr, [endpoint.from_hints && "hint", chosen && addr === address && "used"].filter((part) => part).join(", ")));
  if (addresses.length === 0) addresses.push(box("absent", endpoint.pending ? "not yet known" : "no address"));
  return element("li", "branch",
    box(chosen ? "won" : "", hostPort(endpoint.target, endpoint.port), aboutEndpoint(endpoint)),
    element("div", "addresses", ...addresses));
}

// resolution draws name, aliases, endpoints and addresses. If row is given, the way that it took is marked.
export function resolution(result, row) {
  const steps = result.trace ?? [];
  const endpoints = result.endpoints ?? [];
  const hops = steps.filter((step) => step.action === "alias" || step.action === "cname");
  const taken = endpoints.find((e) => hostPort(e.target, e.port) === row?.endpoint && e.kind === (row.svcb === "none" ? "origin" : row.svcb));
  const skipped = steps.filter((step) => step.action === "skip");
  const words = (step) => [step.name, step.type, step.data].filter((part) => part).join(" ");
  return element("div", "",
    element("div", "picture",
      element("ol", "chain",
        element("li", "", box("", result.origin.host, result.upgrade ? "has an HTTPS record" : "name")),
        ...hops.map((hop) => element("li", "", box("", hop.data.replace(/^0 | .*$/g, "").replace(/\.$/, ""), `${hop.action === "cname" ? "CNAME" : "alias"} from ${hop.name}`)))),
      endpoints.length > 0 && element("ol", "branches", ...endpoints.map((e) => branch(e, e === taken, row?.address)))),
    ...skipped.map((step) => element("p", step.fault ? "bad" : "quiet", `Skipped ${words(step)}: ${step.reason}`)),
    element("details", "", element("summary", "", "Every step"),
      element("ol", "steps", ...steps.map((step) =>
        element("li", "", `${step.action} ${words(step)}`, step.reason && element("span", "quiet", ` (${step.reason})`), step.authentic && " AD")))));
}

// timeline draws each attempt as a bar, on a scale from the start of the request to the end of the race.
export function timeline(attempts) {
  const first = Math.min(...attempts.map((a) => a.start_us));
  const total = Math.max(...attempts.map((a) => a.start_us + a.duration_us), 1);
  const lane = (label, start, length, className, outcome) => {
    const bar = element("div", `bar ${className}`);
    bar.style.marginLeft = `${Math.min((100 * start) / total, 99)}%`;
    bar.style.width = `${(100 * length) / total}%`;
    return element("li", "", element("span", "", label), element("div", "track", bar), element("span", className, `${duration(length)} ${outcome}`));
  };
  return element("ol", "timeline",
    lane("look-up", 0, first, "", ""),
    ...attempts.map((a) => lane(`${a.transport.toUpperCase()} ${a.address}`, a.start_us, a.duration_us,
      a.won ? "good" : a.error ? "bad" : "", a.won ? "won" : a.error ? `failed: ${a.error.replace(/^.*: /, "")}` : "not needed")));
}
