"""What makes a process a service: logs, metrics, health and ports."""
