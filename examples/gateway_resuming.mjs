// Prints each F&O quote of some symbols once, even if the gateway is killed or the connection dies.
//
//     node examples/gateway_resuming.mjs http://127.0.0.1:8080 TCS INFY
//
// It needs no package. Node 20 has WebSocket only with --experimental-websocket.

const [gateway, ...symbols] = process.argv.slice(2);
const token = process.env.GATEWAY_TOKEN;
const SILENCE_MS = 10_000; // three heartbeats
let cursor; // to outlive this process too, store it in one transaction with what the quotes did

function connect() {
  const protocols = token ? ["nsebus", `bearer.${Buffer.from(token).toString("base64url")}`] : [];
  const socket = new WebSocket(`${gateway.replace("http", "ws")}/v1/stream`, protocols);
  const silence = setTimeout(reconnect, SILENCE_MS);

  function reconnect() {
    // Closing a dead connection can take minutes, and what it still brings would come twice.
    socket.onopen = socket.onmessage = socket.onerror = socket.onclose = null;
    socket.close();
    clearTimeout(silence);
    setTimeout(connect, 500 + 1000 * Math.random());
  }

  socket.onerror = socket.onclose = reconnect;
  socket.onopen = () => {
    socket.send(JSON.stringify({ op: "subscribe", id: "quotes", topic: "fo.quote", symbols, after: cursor }));
  };
  socket.onmessage = ({ data }) => {
    silence.refresh();
    const frame = JSON.parse(data);
    for (const quote of frame.records ?? []) console.log(quote.sequence, quote.instrument, quote.last_price);
    cursor = frame.cursor ?? frame.cursors?.quotes ?? cursor;
    if (frame.event && frame.event !== "heartbeat") console.error(frame.event, frame.detail ?? "");
    if (frame.event !== "error") return;
    if (frame.status === 429 || frame.status === 503) reconnect();
    else process.exit(1);
  };
}
connect();
