"""Settings, calendar, errors and metrics: what every layer may use."""
