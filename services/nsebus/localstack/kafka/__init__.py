"""Real Apache Kafka on this machine, with no container."""
