// Pictures of a resolution and of a dial race.

import { duration, element, hostPort } from "./dom.js";

// joinPresent joins the parts that are not empty, false or missing.
const joinPresent = (parts, separator) => parts.filter(Boolean).join(separator);

const box = (className, title, note) =>
  element("div", `box ${className}`, element("strong", "", title), note && element("small", "", note));

function describeEndpoint(endpoint, connection) {
  const kinds = {
    service: `priority ${endpoint.priority}`,
    alias: "last alias target",
    origin: connection?.routed_to ? "the route's target" : "the origin itself",
    "alt-svc": "from Alt-Svc",
  };
  return joinPresent([kinds[endpoint.kind], endpoint.alpn?.join(", "), endpoint.ech && "ECH"], " · ");
}

const describeStep = (step) => joinPresent([step.name, step.type, step.data], " ");

const hostOf = (authority) => authority.replace(/:\d+$/, "").replace(/^\[|\]$/g, "");

// addressBoxes draws an endpoint's addresses, with those that arrived during the race. used is the one that was reached.
function addressBoxes(endpoint, attempts, used) {
  const dialled = attempts.map((a) => hostOf(a.address)).filter((host) => host !== endpoint.target); // a parent gets the name
  const addresses = new Set([...(endpoint.addrs ?? []), ...dialled, used].filter(Boolean));
  if (addresses.size === 0) return [box("absent", endpoint.pending ? "not yet known" : "no address")];
  return [...addresses].map((address) => {
    const hint = endpoint.from_hints && endpoint.addrs.includes(address) && "hint";
    if (address === used) return box("won", address, joinPresent([hint, "used"], ", "));
    const failure = attempts.find((a) => hostOf(a.address) === address && isFailure(a));
    return box(failure ? "failed" : "", address, joinPresent([hint, failure && whyFailed(failure)], ", "));
  });
}

// endpointBranch draws an endpoint and its addresses. If the connection went there, reached is true.
function endpointBranch(endpoint, reached, connection) {
  const authority = hostPort(endpoint.target, endpoint.port);
  const attempts = connection?.attempts.filter((a) => a.endpoint === authority) ?? [];
  const failed = connection?.failed_endpoints?.includes(authority);
  const mark = (reached && "✓ used") || (failed && "✕ failed");
  const className = (reached && "won") || (failed && "failed") || "";
  return element("li", "branch",
    box(className, authority, joinPresent([mark, describeEndpoint(endpoint, connection)], " · ")),
    element("div", "addresses", ...addressBoxes(endpoint, attempts, reached && connection.address)));
}

// alternative returns the endpoint that Alt-Svc led a connection to, which no resolution lists.
const alternative = ({ endpoint }) => ({ kind: "alt-svc", target: hostOf(endpoint), port: endpoint.split(":").at(-1) });

function endpointBranches(resolved, connection) {
  const endpoints = connection?.svcb === "alt-svc" ? [alternative(connection), ...resolved] : resolved;
  const reachedKind = connection?.svcb === "none" ? "origin" : connection?.svcb;
  const isReached = (e) => hostPort(e.target, e.port) === connection?.endpoint && e.kind === reachedKind;
  const reached = endpoints.find((e) => isReached(e) && e.priority === connection.priority) ?? endpoints.find(isReached);
  return element("ol", "branches", ...endpoints.map((e) => endpointBranch(e, e === reached, connection)));
}

function aliasBox(step) {
  // An alias's data is "0 TARGET. [PARAMS]", and a CNAME's is "TARGET.".
  const target = step.data.replace(/^0 | .*$/g, "").replace(/\.$/, "");
  return box("", target, `${step.action === "cname" ? "CNAME" : "alias"} from ${step.name}`);
}

// nameChain draws the origin's name, and each alias and CNAME that was followed from it.
function nameChain(result, steps, connection) {
  const origin = connection?.routed_to
    ? box("", connection.origin, "has a route")
    : box("", result.origin.host, result.upgrade && "has an HTTPS record");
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

// resolution draws name, aliases, endpoints and addresses. If a connection is given, what it used and what failed is marked.
export function resolution(result, connection) {
  const steps = result.trace ?? [];
  const endpoints = result.endpoints ?? [];
  const branches = endpoints.length > 0 && endpointBranches(endpoints, connection);
  return element("div", "",
    element("div", "picture", nameChain(result, steps, connection), branches),
    ...steps.filter((step) => step.action === "skip").map(skippedRecord),
    steps.length > 0 && stepList(steps));
}

const isFailure = (attempt) => attempt.outcome === "failed" || attempt.outcome === "overtaken";

const whyFailed = (attempt) => attempt.error?.replace(/^.*: /, "") ?? "no answer in time";

function attemptOutcome(attempt) {
  if (attempt.won) return { className: "good", outcome: "won" };
  if (isFailure(attempt)) return { className: "bad", outcome: `failed: ${whyFailed(attempt)}` };
  return { className: "", outcome: "not needed" };
}

function timelineRow({ label, start, length, className = "", outcome = "" }, total) {
  const bar = element("div", `bar ${className}`);
  bar.style.marginLeft = `${Math.min((100 * start) / total, 99)}%`;
  bar.style.width = `${(100 * length) / total}%`;
  return element("li", "",
    element("span", "", label),
    element("span", className, joinPresent([outcome, duration(length)], " · ")),
    element("div", "track", bar));
}

// timeline draws each attempt as a bar, on a scale from the start of the request to the end of the race.
export function timeline({ attempts, routed_to: routed }) {
  const firstStart = Math.min(...attempts.map((a) => a.start_us));
  const total = Math.max(...attempts.map((a) => a.start_us + a.duration_us), 1);
  // A routed request has usually nothing to look up, but may have waited for its turn.
  const lead = { label: routed ? "before dialling" : "look-up", start: 0, length: firstStart };
  const dials = attempts.map((a) => ({
    label: `${a.transport.toUpperCase()} ${a.address}`,
    start: a.start_us,
    length: a.duration_us,
    ...attemptOutcome(a),
  }));
  return element("ol", "timeline", ...[lead, ...dials].map((span) => timelineRow(span, total)));
}
