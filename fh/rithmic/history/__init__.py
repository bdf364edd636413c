"""The history plant: bars as they close, and downloads of past ones.

Read live_bars.py first.
"""
