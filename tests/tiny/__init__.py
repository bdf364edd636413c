"""A whole vendor in a few lines, to show what adding one takes. Its server sends `SYMBOL PRICE SIZE` for the bid."""
