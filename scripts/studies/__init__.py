"""The experiments behind benchmark.py and reproduce.py."""
