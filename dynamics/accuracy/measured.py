"""What `scripts/regime_errors.py` prints: the errors of the methods, by regime."""

# For each regime, the number of devices, and each method's median and worst error in percent.
MEASURED = {
    "blockade": (
        9,
        {
            "markov": (100.0, 100.0),
            "born": (100.0, 100.0),
            "scba": (9.0, 21.0),
            "heom2": (0.72, 9.4),
            "heom3": (0.0028, 0.096),
            "heom4": (6.2e-07, 0.00031),
        },
    ),
    "blockade in a field": (
        16,
        {
            "markov": (100.0, 100.0),
            "born": (100.0, 100.0),
            "scba": (58.0, 300.0),
            "heom2": (1.9, 6.9),
            "heom3": (0.016, 0.16),
            "heom4": (1.7e-05, 0.00041),
        },
    ),
    "cold": (
        37,
        {
            "markov": (83.0, 430.0),
            "born": (50.0, 100.0),
            "scba": (8.9, 75.0),
            "heom2": (5.0, 32.0),
            "heom3": (0.81, 18.0),
            "heom4": (0.013, 0.82),
        },
    ),
    "very cold": (
        52,
        {
            "markov": (99.0, 170.0),
            "born": (79.0, 170.0),
            "scba": (12.0, 65.0),
            "heom2": (6.4, 88.0),
            "heom3": (1.1, 20.0),
            "heom4": (0.038, 1.3),
        },
    ),
    "warm": (
        31,
        {
            "markov": (14.0, 180.0),
            "born": (10.0, 76.0),
            "scba": (3.1, 9.3),
            "heom2": (0.51, 11.0),
            "heom3": (0.041, 1.4),
            "heom4": (0.00021, 0.016),
        },
    ),
    "weak": (
        24,
        {
            "markov": (0.81, 2.9),
            "born": (0.81, 2.9),
            "scba": (0.26, 1.8),
            "heom2": (0.0039, 0.033),
            "heom3": (1e-05, 0.0019),
            "heom4": (2.2e-09, 6.8e-06),
        },
    ),
}
