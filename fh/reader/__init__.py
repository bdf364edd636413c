"""What a strategy imports. It loads no vendor, command or plotting code.

Read market.py first, and then feed.py. mapping.py holds the rule that a dead writer's books are stale.
"""
