"""Recordings: a feed's events and book updates in Arrow files, and what can be made of them."""
