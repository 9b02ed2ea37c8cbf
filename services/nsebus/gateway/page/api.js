// All that the page knows of the gateway's API. Start here to write a client of your own.

const RETRY_MS = 2000;
const REPLY_MS = 30000;
const SILENCE_MS = 7000; // two heartbeats, and a little more
export const LONGEST_TOKEN = 4000;

/** Sends "state" events, whose detail is {state, text}. The states are those of app.js. */
export const connection = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem("token")?.slice(0, LONGEST_TOKEN),
  set: (value) => sessionStorage.setItem("token", value),
};

/** The gateway would not answer. `status` is 0 if it could not be reached. */
export class Refusal extends Error {
  constructor({ status, detail, sources }) {
    super(detail);
    this.status = status;
    this.sources = sources;
  }

  /** Whether the request itself is at fault, so that the view must say so. */
  get isMistake() {
    return [403, 404, 409, 410, 422].includes(this.status);
  }
}

let line = { state: "connecting" }; // what the socket has shown of the connection
const troubles = new Map(); // why a request or a subscription is being tried again

function report(news = line) {
  line = news;
  const [trouble] = troubles.values();
  const detail = line.state === "live" && trouble ? { state: "waiting", text: trouble } : line;
  connection.dispatchEvent(new CustomEvent("state", { detail }));
}

function setTrouble(what, text) {
  if (text) troubles.set(what, text);
  else troubles.delete(what);
  report();
}

function lock(detail) {
  hangUp();
  report({ state: "locked", text: detail });
}

function address(route, parameters = {}) {
  const url = new URL(`v1/${route}`, location.href);
  for (const [name, value] of Object.entries(parameters)) if (value) url.searchParams.set(name, value);
  return url;
}

async function request(route, parameters, signal, read) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  let refusal;
  try {
    const patience = AbortSignal.any([signal, AbortSignal.timeout(REPLY_MS)]);
    const reply = await fetch(address(route, parameters), { headers, signal: patience });
    if (reply.ok) return await read(reply);
    refusal = new Refusal({ ...(await reply.json()), status: reply.status });
  } catch {
    refusal = new Refusal({ status: 0, detail: "the gateway did not answer" });
  }
  signal.throwIfAborted();
  if (refusal.status === 401) lock(refusal.message);
  throw refusal;
}

export const get = (route, parameters, signal) => request(route, parameters, signal, (reply) => reply.json());

/** Every page of a reply, as one. */
export async function getAll(route, parameters, signal) {
  const whole = await get(route, parameters, signal);
  for (let page = whole; page.next; whole.records.push(...page.records)) {
    page = await get(route, { ...parameters, after: page.next }, signal);
  }
  return whole;
}

/** A plain link could not carry the token. */
export const getFile = (url, signal) => request(url.replace("/v1/", ""), {}, signal, (reply) => reply.blob());

/** Runs `work` now and then every so often, until `signal` aborts. */
export async function repeat(work, milliseconds, signal, onMistake) {
  const cause = Symbol();
  signal.addEventListener("abort", () => setTrouble(cause));
  while (!signal.aborted) {
    let refusal;
    try {
      await work();
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Refusal)) throw error;
      refusal = error;
    }
    setTrouble(cause, refusal && !refusal.isMistake && refusal.message);
    if (refusal?.isMistake) onMistake(refusal);
    await new Promise((resolve) => setTimeout(resolve, refusal ? Math.max(milliseconds, RETRY_MS) : milliseconds));
  }
}

let socket;
let timer;
let lastId = 0;
const subscriptions = new Map();

/** Opens the page's one socket, and again whenever it closes or falls silent. */
export function connect() {
  hangUp();
  if (line.state === "locked") report({ state: "connecting" });
  const url = address("stream");
  url.protocol = url.protocol.replace("http", "ws");
  socket = new WebSocket(url, ["nsebus", ...(token.get() ? [bearer(token.get())] : [])]);
  socket.onopen = () => subscriptions.forEach((_, id) => subscribe(id));
  socket.onmessage = ({ data }) => receive(JSON.parse(data));
  socket.onclose = () => {
    retry({ state: "disconnected" });
    // A browser hides why a handshake failed. A plain request tells a wrong token from an outage.
    get("latest", { limit: 1 }, AbortSignal.timeout(REPLY_MS)).catch(() => {});
  };
  expectHeartbeat();
}

function hangUp() {
  clearTimeout(timer);
  if (!socket) return;
  socket.onopen = socket.onmessage = socket.onclose = null;
  socket.close();
}

function retry(news) {
  hangUp();
  report(news);
  timer = setTimeout(connect, RETRY_MS);
}

function expectHeartbeat() {
  clearTimeout(timer);
  timer = setTimeout(() => retry({ state: "disconnected" }), SILENCE_MS);
}

function receive(frame) {
  const subscription = subscriptions.get(frame.id);
  if (frame.event === "heartbeat") {
    expectHeartbeat();
    for (const [id, each] of subscriptions) each.after = frame.cursors?.[id] ?? each.after;
    report(frame.stale_since ? { state: "stale", text: frame.stale_since } : { state: "live" });
  } else if (frame.event === "error" && !frame.id) {
    if (frame.status === 401) lock(frame.detail);
    else retry({ state: "waiting", text: frame.detail });
  } else if (subscription && frame.event === "error") {
    onRefused(frame.id, subscription, new Refusal(frame));
  } else if (subscription) {
    if (frame.event === "subscribed") setTrouble(frame.id);
    if (frame.event === "subscribed" && !subscription.after) subscription.on.start?.();
    subscription.after = frame.cursor;
    subscription.on[frame.event ?? "records"]?.(frame.records ?? frame);
  }
}

function onRefused(id, subscription, refusal) {
  if (refusal.status === 410) subscription.after = undefined;
  else if (refusal.isMistake) return subscription.on.mistake?.(refusal);
  else setTrouble(id, refusal.message);
  const asked = socket;
  setTimeout(() => asked === socket && subscribe(id), RETRY_MS);
}

function send(frame) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(frame));
}

function subscribe(id) {
  const { parameters, after } = subscriptions.get(id) ?? {};
  if (parameters) send({ op: "subscribe", id, ...parameters, after });
}

/** Follows a topic until `signal` aborts, and misses nothing when the socket is replaced.
 *
 * `on` may have `records`, `mistake`, and a function for any event, such as `caught_up`.
 * Its `start` is called when what came before is unknown: at first, and after too long an outage.
 */
export function follow(parameters, signal, on) {
  const id = String(++lastId);
  subscriptions.set(id, { parameters, on });
  subscribe(id);
  signal.addEventListener("abort", () => {
    subscriptions.delete(id);
    setTrouble(id);
    send({ op: "unsubscribe", id });
  });
}

/** A browser cannot set a socket's headers, so the token goes as a subprotocol, in base64url. */
function bearer(text) {
  return `bearer.${btoa(text).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`;
}
