"""Books, the symbol table and states, and the one publisher that every source writes through.

Read publisher.py first. books.py applies an event to a book.
"""
