"""Which book each id stands for, and which books are in sync with the stream.

Read book_sync.py first.
"""
