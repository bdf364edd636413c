"""A simulated Rithmic gateway, with its ticker and history plants.

Read venue.py first.
"""
