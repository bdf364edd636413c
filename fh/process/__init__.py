"""What every process needs: signals, logs, systemd's notices, and its part in an instance.

Read worker.py first: it is the inside of each process that `fh run` starts.
"""
