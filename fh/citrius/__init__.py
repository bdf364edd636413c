"""Lime's Citrius: multicast lines and the book server."""
