"""Lime's Citrius: A and B multicast lines, and a book server for snapshots.

Read processes.py first. Each folder imports only those before it: wire, books, multicast, book_server, recovery.
"""
