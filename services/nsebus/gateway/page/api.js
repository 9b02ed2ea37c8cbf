// All that the page knows of the gateway's API. Start here to write a client of your own.

const RETRY_MS = 2000;
const REPLY_MS = 30000;

/** Sends "state" events, whose detail is {state: live | stale | waiting | disconnected | locked, text}. */
export const connection = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
};

/** The gateway would not answer. `status` is 0 if it could not be reached. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }

  /** Whether the request itself is at fault, so that the view must say so. */
  get isMistake() {
    return [404, 409, 422].includes(this.status);
  }
}

function report(state, text) {
  connection.dispatchEvent(new CustomEvent("state", { detail: { state, text } }));
}

function address(route, parameters) {
  const url = new URL(`v1/${route}`, location.href);
  for (const [name, value] of Object.entries(parameters)) if (value) url.searchParams.set(name, value);
  return url;
}

export async function get(route, parameters, signal) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  let reply, body;
  try {
    const patience = AbortSignal.any([signal, AbortSignal.timeout(REPLY_MS)]);
    reply = await fetch(address(route, parameters), { headers, signal: patience });
    body = await reply.json();
  } catch {
    signal.throwIfAborted();
    report("disconnected");
    throw new Refusal(0, "the gateway does not answer");
  }
  const refusal = reply.ok ? null : new Refusal(reply.status, body.detail);
  if (reply.status === 401) report("locked");
  else if (refusal && !refusal.isMistake) report("waiting", body.detail);
  else report(body.stale_since ? "stale" : "live", body.stale_since);
  if (refusal) throw refusal;
  return body;
}

/** Runs `work` now and then every so often, until `signal` aborts. */
export async function repeat(work, milliseconds, signal, onMistake) {
  while (!signal.aborted) {
    try {
      await work();
    } catch (error) {
      if (error.isMistake) onMistake(error.message);
      else if (!(error instanceof Refusal || signal.aborted)) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}

/** Follows a topic, and connects again whenever the socket closes.
 *
 * `on` has `open`, `record` and `mistake`, and may have a function for any event, such as `caught_up`.
 */
export function follow(parameters, signal, on) {
  const listen = () =>
    new Promise((resolve, reject) => {
      const url = address("stream", parameters);
      url.protocol = url.protocol.replace("http", "ws");
      const socket = new WebSocket(url, ["nsebus", ...(token.get() ? [bearer(token.get())] : [])]);
      const close = () => socket.close();
      signal.addEventListener("abort", close);
      let problem;
      socket.onopen = () => on.open();
      socket.onmessage = ({ data }) => {
        const frame = JSON.parse(data);
        if (frame.event === "error") problem = frame.detail;
        if (frame.event === "stale") report("stale", frame.since);
        if (frame.event === "fresh" || frame.event === "caught_up") report("live");
        on[frame.event ?? "record"]?.(frame);
      };
      socket.onclose = ({ code }) => {
        signal.removeEventListener("abort", close);
        if (signal.aborted) resolve();
        else if (problem && code === 1008) reject(new Refusal(422, problem));
        else if (problem) resolve(report("waiting", problem));
        // A browser hides why a handshake failed. A plain request tells a wrong token from an outage.
        else get("latest", { limit: 1 }, signal).then(resolve, reject);
      };
    });
  repeat(listen, RETRY_MS, signal, on.mistake);
}

/** A browser cannot set a socket's headers, so the token goes as a subprotocol, in base64url. */
function bearer(text) {
  return `bearer.${btoa(text).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "")}`;
}
