"""The host check, Prometheus metrics and latency measurement. All are ordinary readers.

Each stands alone: doctor.py, metrics.py and latency.py. Read metrics.py first.
"""
