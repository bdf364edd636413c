"""When to ask again, for every source. Nothing here has a clock: `now` is in seconds, on a monotonic one.

A refusal belongs to one address (logins.py) or one symbol (backoff.py), and it expires. Requests go out a window
at a time, and are timed from the server's last progress (window.py). Start with logins.py.
"""
