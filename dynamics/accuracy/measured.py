"""What `scripts/calibration.py` prints: the errors of the methods, by regime."""

_ALL = dict.fromkeys(["markov", "born", "scba", "heom2", "heom3", "heom4"], (1.0, 2.0))
MEASURED = dict.fromkeys(
    ["weak", "warm", "cold", "very cold", "blockade", "blockade in a field"], (1, _ALL)
)
