"""Order, level and quote books, and the publisher that every source writes through."""
