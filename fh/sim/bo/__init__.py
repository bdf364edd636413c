"""A simulated BO: its logon server and its two book servers.

Read venue.py first.
"""
