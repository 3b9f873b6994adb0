"""Pictures of results. These modules take xarray Datasets, and know no result type.

Start at `figures.py`, which says what a Dataset must hold, and lays out the panels and legends.
It uses:

    choice.py    the user's options, and which methods and quantities they select;
    series.py    which leads or orbitals get a line in a panel, and their error bars;
    curves.py    the panels with curves, with waveforms or with bars;
    maps.py      the panels with colour maps over two axes;
    scales.py    linear, logarithmic and symmetric logarithmic axes, and their ticks;
    labels.py    colours, markers, and texts in a physicist's symbols.
"""
