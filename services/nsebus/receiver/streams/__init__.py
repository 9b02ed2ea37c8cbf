"""The feeds that come as batches: over TCP, or by multicast."""
