"""The read-only HTTP and WebSocket gateway. `docs/gateway.md` describes its routes."""
