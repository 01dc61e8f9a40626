// Pictures of a resolution and of a dial race.

import { duration, element, hostPort } from "./dom.js";

// joinPresent joins the parts that are not empty, false or missing.
const joinPresent = (parts, separator) => parts.filter(Boolean).join(separator);

const box = (className, title, note) =>
  element("div", `box ${className}`, element("strong", "", title), note && element("small", "", note));

function describeEndpoint(endpoint) {
  const kinds = { service: `priority ${endpoint.priority}`, alias: "last alias target", origin: "the origin itself" };
  return joinPresent([kinds[endpoint.kind], endpoint.alpn?.join(", "), endpoint.ech && "ECH"], " · ");
}

const describeStep = (step) => joinPresent([step.name, step.type, step.data], " ");

// endpointBranch draws an endpoint and its addresses. If the connection went there, chosen is true.
function endpointBranch(endpoint, chosen, usedAddress) {
  const addresses = (endpoint.addrs ?? []).map((addr) => {
    const used = chosen && addr === usedAddress;
    return box(used ? "won" : "", addr, joinPresent([endpoint.from_hints && "hint", used && "used"], ", "));
  });
  if (addresses.length === 0) addresses.push(box("absent", endpoint.pending ? "not yet known" : "no address"));
  return element("li", "branch",
    box(chosen ? "won" : "", hostPort(endpoint.target, endpoint.port), describeEndpoint(endpoint)),
    element("div", "addresses", ...addresses));
}

function endpointBranches(endpoints, row) {
  const reachedKind = row?.svcb === "none" ? "origin" : row?.svcb;
  const reached = endpoints.find((e) => hostPort(e.target, e.port) === row?.endpoint && e.kind === reachedKind);
  return element("ol", "branches", ...endpoints.map((e) => endpointBranch(e, e === reached, row?.address)));
}

function aliasBox(step) {
  // An alias's data is "0 TARGET. [PARAMS]", and a CNAME's is "TARGET.".
  const target = step.data.replace(/^0 | .*$/g, "").replace(/\.$/, "");
  return box("", target, `${step.action === "cname" ? "CNAME" : "alias"} from ${step.name}`);
}

// nameChain draws the origin's name, and each alias and CNAME that was followed from it.
function nameChain(result, steps) {
  const origin = box("", result.origin.host, result.upgrade ? "has an HTTPS record" : "name");
  const aliases = steps.filter((step) => step.action === "alias" || step.action === "cname").map(aliasBox);
  return element("ol", "chain", ...[origin, ...aliases].map((item) => element("li", "", item)));
}

const skippedRecord = (step) =>
  element("p", step.fault ? "bad" : "quiet", `Skipped ${describeStep(step)}: ${step.reason}`);

function stepList(steps) {
  const items = steps.map((step) => element("li", "",
    `${step.action} ${describeStep(step)}`,
    step.reason && element("span", "quiet", ` (${step.reason})`),
    step.authentic && " AD"));
  return element("details", "", element("summary", "", "Every step"), element("ol", "steps", ...items));
}

// resolution draws name, aliases, endpoints and addresses. If a connection's row is given, its route is marked.
export function resolution(result, row) {
  const steps = result.trace ?? [];
  const endpoints = result.endpoints ?? [];
  return element("div", "",
    element("div", "picture", nameChain(result, steps), endpoints.length > 0 && endpointBranches(endpoints, row)),
    ...steps.filter((step) => step.action === "skip").map(skippedRecord),
    stepList(steps));
}

function attemptOutcome(attempt) {
  if (attempt.won) return { className: "good", outcome: "won" };
  if (attempt.error) return { className: "bad", outcome: `failed: ${attempt.error.replace(/^.*: /, "")}` };
  return { className: "", outcome: "not needed" };
}

function timelineRow({ label, start, length, className = "", outcome = "" }, total) {
  const bar = element("div", `bar ${className}`);
  bar.style.marginLeft = `${Math.min((100 * start) / total, 99)}%`;
  bar.style.width = `${(100 * length) / total}%`;
  return element("li", "",
    element("span", "", label),
    element("div", "track", bar),
    element("span", className, `${duration(length)} ${outcome}`));
}

// timeline draws each attempt as a bar, on a scale from the start of the request to the end of the race.
export function timeline(attempts) {
  const firstStart = Math.min(...attempts.map((a) => a.start_us));
  const total = Math.max(...attempts.map((a) => a.start_us + a.duration_us), 1);
  const lookup = { label: "look-up", start: 0, length: firstStart };
  const dials = attempts.map((a) => ({
    label: `${a.transport.toUpperCase()} ${a.address}`,
    start: a.start_us,
    length: a.duration_us,
    ...attemptOutcome(a),
  }));
  return element("ol", "timeline", ...[lookup, ...dials].map((span) => timelineRow(span, total)));
}
