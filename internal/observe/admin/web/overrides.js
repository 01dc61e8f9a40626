// The view of routes, local records and the CA.

import { api, request } from "./api.js";
import { byId, element, notify, save, setText } from "./dom.js";

let shown = ""; // as JSON

function fillTable(id, rows) {
  byId(id).replaceChildren(...rows.map((cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)))));
  byId(id).parentElement.hidden = rows.length === 0;
  byId(`no-${id}`).hidden = rows.length > 0;
}

// routeName links to a route that has one name.
function routeName(name) {
  if (/^[*.]/.test(name)) return name;
  const link = element("a", "", name);
  link.href = `${name.endsWith(":80") ? "http" : "https"}://${name}/`;
  link.target = "_blank";
  link.rel = "noreferrer";
  return link;
}

function describeSource({ records, records_file: file, more_records: more }) {
  if (!file) return "";
  return more ? `The first ${records.length} records of ${file}` : `From ${file}`;
}

export async function refresh() {
  const overrides = await api("overrides");
  const text = JSON.stringify(overrides);
  if (text === shown) return;
  shown = text;
  fillTable("routes", overrides.routes.map((route) => [routeName(route.name), route.target]));
  fillTable("records", overrides.records.map((record) => [record.name, record.type, record.data]));
  setText(byId("records-source"), describeSource(overrides));
  setText(byId("intercepted"), overrides.intercept ? `Intercepted: ${overrides.intercept.join(", ")}` : "");
  byId("ca").hidden = !overrides.ca;
  byId("no-ca").hidden = overrides.ca;
}

byId("download-ca").addEventListener("click", async () => {
  try {
    const response = await request("ca.pem");
    save("svcbproxy-ca.pem", await response.blob());
  } catch (error) {
    notify(error.message);
  }
});
