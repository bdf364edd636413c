"""All that is stored: packet captures, recordings, their replay and their export.

Read recording/files.py first, and then replay/sources.py.
"""
