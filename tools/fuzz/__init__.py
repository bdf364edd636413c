"""Mutated input for every parser that we wrote. A target is a generator that takes one input at each step."""
