"""Simulated venues: strict servers on real sockets, with believable flow and seeded faults."""
