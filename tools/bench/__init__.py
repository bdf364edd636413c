"""Each module is a group of benchmarks, with a `measure` that yields figures and checks its own books."""
