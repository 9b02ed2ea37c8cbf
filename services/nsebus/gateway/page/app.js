// Shows the view that the address names, and the state of the connection.

import { announcements } from "./announcements.js";
import { connect, connection, LONGEST_TOKEN, token } from "./api.js";
import { chain } from "./chain.js";
import { moment } from "./dom.js";
import { health } from "./health.js";
import { instrument } from "./instrument.js";
import { movers } from "./movers.js";
import { shareholding } from "./shareholding.js";

const VIEWS = new Map(Object.entries({ health, movers, instrument, chain, announcements, shareholding }));
const STATES = {
  connecting: ["Connecting"],
  live: ["Live"],
  stale: ["Stale", (since) => `The gateway is not level with Kafka. The data is whole up to ${moment(since)}.`],
  waiting: ["Waiting", (detail) => `Waiting: ${detail}.`],
  disconnected: ["Disconnected", () => "The gateway does not answer. What is shown may be old. Trying again…"],
  locked: ["No access"],
};

const main = document.querySelector("main");
const badge = document.querySelector("#connection");
const banner = document.querySelector("#banner");
const signIn = document.querySelector("#sign-in");
const tokenInput = document.querySelector("#token");
const tokenProblem = document.querySelector("#token-problem");
let leaving = new AbortController();

function show() {
  leaving.abort();
  if (document.body.dataset.state === "locked") return;
  leaving = new AbortController();
  const [asked, query] = location.hash.slice(1).split("?");
  const name = VIEWS.has(asked) ? asked : "health";
  for (const tab of document.querySelectorAll("header a")) {
    tab.ariaCurrent = tab.hash === `#${name}` ? "page" : null;
    if (tab.ariaCurrent) document.title = `${tab.textContent} · nsebus`;
  }
  const hadFocus = main.contains(document.activeElement) || signIn.contains(document.activeElement);
  main.hidden = false;
  signIn.hidden = true;
  main.replaceChildren(...VIEWS.get(name)(Object.fromEntries(new URLSearchParams(query)), leaving.signal));
  if (hadFocus) main.focus({ preventScroll: true });
}

function showState({ state, text }) {
  const [label, explain] = STATES[state];
  const explanation = explain?.(text) ?? "";
  if (document.body.dataset.state === state && banner.textContent === explanation) return;
  document.body.dataset.state = state;
  badge.textContent = label;
  banner.textContent = explanation;
  banner.hidden = !explain;
  if (state === "locked") askForToken(token.get() ? `The gateway refused that token: ${text}.` : "");
}

function askForToken(problem) {
  leaving.abort();
  main.hidden = true;
  signIn.hidden = false;
  tokenProblem.textContent = problem;
  tokenInput.value = "";
  tokenInput.focus();
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  const given = tokenInput.value.trim();
  if (!given) return askForToken("The token is empty. Type or paste one.");
  if (given.length > LONGEST_TOKEN) return askForToken("That is too long to be a token. Paste the token alone.");
  token.set(given.replace(/[^ -~]/g, "?")); // no header could carry other characters
  connect();
  show();
});
connection.addEventListener("state", ({ detail }) => showState(detail));
addEventListener("hashchange", show);
connect();
show();
