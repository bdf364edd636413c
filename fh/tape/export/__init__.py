"""Recordings, captures and downloaded bars, as tables and as files that other tools read.

Read table.py first, and then dbn.py. Rows pass between the modules as Arrow batches in a recording's own columns. A
hole is a batch of one row, whose `lost` is not 0.
"""
