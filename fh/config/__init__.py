"""A config file, as checked and typed settings.

Read settings.py first: it has what every feed shares. loader.py reads the file, and sources.py lists the vendors.
"""
