"""What every TCP session shares: dialling, timeouts, retries, and books that are stale while it is down.

Read protocol.py first, and then feed.py, which a vendor's session extends. Only connection.py and loop.py do I/O.
"""
