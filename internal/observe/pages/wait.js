"use strict";
// Asks the proxy, until a route's target answers. The request that failed is repeated only then, and only if it was a GET.
(async () => {
  const notice = document.getElementById("waiting");
  const reloads = "reloads" in notice.dataset;
  const outlook = reloads ? "This page reloads by itself when it answers." : "This page will say when it answers.";
  const messages = new Map([
    ["down", "Waiting for the server. " + outlook],
    ["hangs-up", "Something takes connections now, but closes them without an answer. " + outlook],
    ["no-proxy", "The proxy does not answer at the moment. Still waiting."],
  ]);

  function show(text) {
    notice.hidden = false;
    if (notice.textContent !== text) { // or a screen reader would say it again
      notice.textContent = text;
    }
  }

  // Returns a key of messages, or null when the wait is over.
  async function probe() {
    const options = { method: "HEAD", cache: "no-store", redirect: "manual" };
    try {
      const response = await fetch(location.origin + notice.dataset.probe, options);
      return response.headers.get(notice.dataset.field);
    } catch {
      return "no-proxy";
    }
  }

  // Browsers slow the timers of a hidden tab to one a minute, so coming back to it ends the pause too.
  function pause() {
    return new Promise(resolve => {
      setTimeout(resolve, 500);
      document.onvisibilitychange = resolve;
    });
  }

  let state = "hungUp" in notice.dataset ? await probe() : "down";
  if (!messages.has(state)) { // the server is up, so a reload would fail again, and again
    notice.remove();
    return;
  }
  while (messages.has(state)) {
    show(messages.get(state));
    await pause();
    state = await probe();
  }
  if (reloads) {
    location.reload();
  } else {
    document.title = document.querySelector("h1").textContent = "The wait is over";
    document.getElementById("steps").hidden = true;
    show("Reload the page to send the form again.");
  }
})();
