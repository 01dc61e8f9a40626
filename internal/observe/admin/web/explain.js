// The view that explains a URL, and flushes the DNS cache.

import { api, request } from "./api.js";
import { byId, element } from "./dom.js";
import { resolution } from "./picture.js";

let latestQuestion = 0;

byId("explain-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const thisQuestion = ++latestQuestion;
  const out = byId("explanation");
  out.replaceChildren(element("p", "quiet", "Looking it up…"));
  const body = new URLSearchParams({ url: byId("url").value });
  const answer = await api("explain", { method: "POST", body }).catch((error) => ({ error: error.message }));
  if (thisQuestion !== latestQuestion) return;
  out.replaceChildren(element("div", "",
    answer.error && element("p", "bad", answer.error),
    answer.resolution && resolution(answer.resolution)));
});

byId("flush").addEventListener("click", async () => {
  const outcome = await request("flush", { method: "POST" })
    .then(() => "The DNS cache is flushed.")
    .catch((error) => error.message);
  byId("explanation").replaceChildren(element("p", "", outcome));
});
