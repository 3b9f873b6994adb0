"""The devices and jobs of `benchmark.py`, and the same jobs with QuTiP's solver."""
