"""The session with a book server, which runs in a process of its own.

Read client.py first. receiver_link.py is what it and the receiver say to each other.
"""
