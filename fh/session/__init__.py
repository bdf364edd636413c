"""What every TCP session shares: connecting, backoff, idle detection and staleness."""
