"""Brings books back after a gap: what to ask the book server, and loading its answers.

Read requests.py first.
"""
