"""Everything on one machine: a local Kafka, and the services under a supervisor."""
