"""The parts of benchmark.py, accuracy.py and suppression.py."""
