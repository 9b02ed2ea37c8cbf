"""NSE India's vendor feeds as typed, ordered, replayable Kafka topics."""
