"""A feed's records in Arrow files.

Read files.py first: it has the format.
"""
