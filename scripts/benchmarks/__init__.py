"""The jobs that `benchmark.py` times."""
