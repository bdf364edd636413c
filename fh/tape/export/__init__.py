"""Recordings and downloaded bars, as files that other tools read.

Read table.py first.
"""
