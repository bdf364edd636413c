"""Plays a capture or a recording through a publisher, so that readers cannot tell it from a feed.

Read sources.py first. market.py plays in the reader's process, and publish.py into shared memory.
"""
