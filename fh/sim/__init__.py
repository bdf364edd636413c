"""A simulator for each vendor, as strict and as awkward as its specification allows.

Read venue.py first: it is what each must provide. host.py puts them on loopback sockets.
"""
