"""One-writer shared memory: a segment that holds broadcast rings, seqlock tables and plain arrays."""
