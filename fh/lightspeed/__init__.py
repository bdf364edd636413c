"""The Lightspeed Book Engine: order books of five ECNs, as lines of text.

Read session.py first. parser.py turns lines into events on the hot path.
"""
