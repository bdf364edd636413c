"""Benchmarks and long runs. Not installed."""
