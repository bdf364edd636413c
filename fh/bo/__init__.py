"""BO's full level book feed: a logon at one server, which names another for the books.

Read session.py first. wire.py has the layouts, and parser.py reads them on the hot path.
"""
