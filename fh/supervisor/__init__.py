"""`fh run`: starts every process of an instance, watches them, and logs what changes.

Read supervisor.py first.
"""
