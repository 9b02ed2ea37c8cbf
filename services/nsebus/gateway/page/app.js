// Shows the view that the address names, and the state of the connection.

import { announcements } from "./announcements.js";
import { connection, token } from "./api.js";
import { chain } from "./chain.js";
import { moment } from "./dom.js";
import { health } from "./health.js";
import { instrument } from "./instrument.js";

const VIEWS = new Map(Object.entries({ health, instrument, chain, announcements }));
const STATES = {
  connecting: ["Connecting"],
  live: ["Live"],
  stale: ["Stale", (since) => `The gateway is not level with Kafka. The data is whole up to ${moment(since)}.`],
  waiting: ["Waiting", (detail) => `Waiting: ${detail}.`],
  disconnected: ["Disconnected", () => "The gateway does not answer. What is shown may be old. Trying again…"],
  locked: ["No access"],
};

const [main, badge, banner, signIn, tokenInput, tokenProblem] = [
  "main",
  "#connection",
  "#banner",
  "#sign-in",
  "#token",
  "#token-problem",
].map((selector) => document.querySelector(selector));
let leaving = new AbortController();

function show() {
  leaving.abort();
  leaving = new AbortController();
  const [asked, query] = location.hash.slice(1).split("?");
  const name = VIEWS.has(asked) ? asked : "health";
  for (const tab of document.querySelectorAll("header a")) {
    tab.ariaCurrent = tab.hash === `#${name}` ? "page" : null;
    if (tab.ariaCurrent) document.title = `${tab.textContent} · nsebus`;
  }
  const hadFocus = main.contains(document.activeElement) || signIn.contains(document.activeElement);
  [main.hidden, signIn.hidden] = [false, true];
  main.replaceChildren(...VIEWS.get(name)(Object.fromEntries(new URLSearchParams(query)), leaving.signal));
  if (hadFocus) main.focus({ preventScroll: true });
}

function showState({ state, text }) {
  const [label, explain] = STATES[state];
  const explanation = explain?.(text) ?? "";
  if (document.body.dataset.state === state && banner.textContent === explanation) return;
  document.body.dataset.state = state;
  [badge.textContent, banner.textContent, banner.hidden] = [label, explanation, !explain];
  if (state === "locked") {
    leaving.abort();
    [main.hidden, signIn.hidden, tokenInput.value] = [true, false, ""];
    tokenProblem.textContent = token.get() ? "The gateway refused that token." : "";
    tokenInput.focus();
  }
}

function start() {
  showState({ state: "connecting" });
  show();
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(tokenInput.value.trim().replace(/[^ -~]/g, "?")); // no header could carry other characters
  start();
});
connection.addEventListener("state", ({ detail }) => showState(detail));
addEventListener("hashchange", start);
start();
