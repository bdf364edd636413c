"""A simulated Lightspeed Book Engine.

Read venue.py first.
"""
