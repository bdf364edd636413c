"""Health, metrics and latency, all read from shared memory; and the check of the host."""
