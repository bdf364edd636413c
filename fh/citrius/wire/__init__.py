"""The layouts of Citrius's messages, and the decoder that turns them into events.

Read messages.py first. rpc.py has the book server's.
"""
