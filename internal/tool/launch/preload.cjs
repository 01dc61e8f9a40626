// svcbproxy has Node load this file if Node is too old for NODE_USE_ENV_PROXY. It does what that variable would:
// fetch, and the default agents of http and https, go through the proxy in https_proxy.
"use strict";

const http = require("http");
const https = require("https");
const net = require("net");
const tls = require("tls");

const unbracket = (host) => host.replace(/^\[(.*)\]$/, "$1");

// proxyFor returns the address of the proxy for a destination, or null to connect directly.
function proxyFor(host, port) {
  const match = /^http:\/\/([^/@]+):(\d+)\/?$/.exec(process.env.https_proxy || "");
  if (!match) return null;
  const proxy = { host: unbracket(match[1]), port: Number(match[2]) };
  const isTheProxy = host === proxy.host && Number(port) === proxy.port; // a library that reads https_proxy itself
  return isTheProxy || isInNoProxy(host.toLowerCase(), port) ? null : proxy;
}

function isInNoProxy(host, port) {
  return (process.env.no_proxy || "").toLowerCase().split(/[\s,]+/).some((item) => {
    const name = item.replace(/^\*?\./, "").replace(new RegExp(`:${port}$`), "");
    return item === "*" || (name !== "" && (host === unbracket(name) || host.endsWith("." + name)));
  });
}

// tunnel calls done with an error, or with null and a socket that leads to the destination.
function tunnel(proxy, host, port, done) {
  const authority = (net.isIPv6(host) ? `[${host}]` : host) + ":" + port;
  const request = http.request({ ...proxy, method: "CONNECT", path: authority, headers: { host: authority }, agent: false });
  request.once("error", done);
  request.once("connect", (response, socket) => {
    if (response.statusCode === 200) return done(null, socket);
    socket.destroy();
    const error = new Error(`the proxy answered ${response.statusCode} ${response.statusMessage} for ${authority}`);
    done(Object.assign(error, { code: "ERR_PROXY_TUNNEL" }));
  });
  request.end();
}

// redirectAgent has an agent open tunnels. wrap makes the agent's kind of socket of one.
function redirectAgent(agent, wrap) {
  const connectDirectly = agent.createConnection.bind(agent);
  agent.createConnection = (options, done) => {
    const proxy = !options.socketPath && !options.socket && proxyFor(options.host, options.port);
    if (!proxy) return connectDirectly(options, done);
    tunnel(proxy, options.host, options.port, (error, socket) => {
      if (error) return done(error);
      done(null, wrap({ ...options, socket }));
    });
  };
}

// connectForFetch is a connector of undici, the library behind fetch.
function connectForFetch({ protocol, hostname, port }, done) {
  const secure = protocol === "https:";
  const host = unbracket(hostname);
  port = Number(port) || (secure ? 443 : 80);
  const connected = (error, socket) => {
    if (error || !secure) return done(error, socket);
    const servername = net.isIP(host) ? undefined : host;
    settle(tls.connect({ socket, host, servername, ALPNProtocols: ["http/1.1"] }), "secureConnect", done);
  };

  const proxy = proxyFor(host, port);
  if (proxy) return tunnel(proxy, host, port, connected);
  settle(net.connect({ host, port, noDelay: true }), "connect", connected);
}

// settle calls done when a socket has the event, or fails before it.
function settle(socket, event, done) {
  socket.once("error", done);
  socket.once(event, () => done(null, socket.off("error", done)));
}

// redirectDispatcher replaces fetch's agent, unless the program has chosen how that connects.
function redirectDispatcher() {
  new Headers(); // loads undici, which takes too long for every start
  const key = Symbol.for("undici.globalDispatcher.1");
  const agent = globalThis[key];
  if (!agent || agent.constructor.name !== "Agent") return;
  const options = agent[Object.getOwnPropertySymbols(agent).find((symbol) => symbol.description === "options")];
  if (options && !options.connect) {
    globalThis[key] = new agent.constructor({ ...options, connect: connectForFetch });
  }
}

if (!process.allowedNodeEnvironmentFlags.has("--use-env-proxy")) {
  redirectAgent(http.globalAgent, (options) => options.socket);
  redirectAgent(https.globalAgent, https.globalAgent.createConnection.bind(https.globalAgent));
  const ownFetch = global.fetch;
  if (ownFetch) {
    global.fetch = function fetch(input, init = undefined) {
      redirectDispatcher();
      return ownFetch(input, init);
    };
  }
}
