"""The devices and the reference solutions of `calibration.py`."""
