"""What only the services do with Kafka: topics, groups, transactions and progress."""
