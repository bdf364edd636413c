"""Replays of captures and recordings: in the reader's own process, or into shared memory."""
