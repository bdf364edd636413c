"""What a strategy imports. Loads no venue or command code."""
