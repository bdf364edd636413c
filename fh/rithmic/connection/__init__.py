"""One connection to any plant: framing, the schema, the login, and requests matched to replies.

Read plant.py first.
"""
