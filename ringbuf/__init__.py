"""One-writer shared memory: a segment that holds broadcast rings, seqlock tables and plain arrays.

It knows nothing of markets. Read layout.py first, and then ring.py.
"""
