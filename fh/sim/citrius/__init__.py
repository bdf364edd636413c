"""A simulated Citrius: multicast channels, the network under them, and the book server.

Read venue.py first.
"""
