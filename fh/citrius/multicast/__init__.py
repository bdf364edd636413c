"""From datagrams on two lines to messages in order.

Read engine.py first, and then arbiter.py. Only receiver.py, sockets.py and interfaces.py do I/O.
"""
