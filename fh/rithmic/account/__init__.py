"""The order, PnL and repository plants. Nothing here can place, change or cancel an order.

Read process.py first, and then desk.py. agreements, checkup, conformance and history serve the commands.
"""
