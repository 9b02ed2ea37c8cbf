// Prints a symbol's current quotes from the gateway, and then each update.
//
//     node examples/gateway_client.mjs http://127.0.0.1:8080 TCS
//
// It needs no package. Node 20 has WebSocket only with --experimental-websocket.

const [gateway, symbol] = process.argv.slice(2);
const token = process.env.NSEBUS_GATEWAY__TOKEN;
const headers = token ? { Authorization: `Bearer ${token}` } : {};

// A request. Its reply comes in pages, and each page names the next.
const query = new URLSearchParams({ symbol });
let listed = 0;
while (true) {
  const reply = await fetch(`${gateway}/v1/instruments?${query}`, { headers });
  const { records, next, detail } = await reply.json();
  if (!reply.ok) throw new Error(detail);
  listed += records.length;
  if (!next) break;
  query.set("after", next);
}
console.log(`${symbol} has ${listed} instruments`);

// A socket. The standard WebSocket cannot set a header, so the token goes as a subprotocol.
function follow() {
  const url = `${gateway.replace("http", "ws")}/v1/stream?${new URLSearchParams({ topic: "latest", symbol })}`;
  const protocols = token ? ["nsebus", `bearer.${Buffer.from(token).toString("base64url")}`] : [];
  const socket = new WebSocket(url, protocols);
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.event) console.log(frame.event, frame.key ?? frame.detail ?? frame.since ?? "");
    else console.log(frame.instrument, frame.last_price);
  };
  socket.onclose = () => setTimeout(follow, 2000); // the new socket starts with the current values again
}
follow();
