"""Sweeps solve a device at each point of a grid of parameters, on one core, all cores or a cluster.

Start at `sweep.py`, which checks the input, runs the points and assembles the result. It uses:

    source.py     the grid of swept values, and the device at each of its points;
    point.py      the task of solving one point by one method;
    batched.py    a faster way for many steady states of a small device, which are solved together;
    workers.py    the distribution of the tasks over processes or a Dask cluster;
    outcome.py    the plain data that each task returns, their assembly into arrays, and the
                  checkpoint file from which an interrupted sweep resumes.
"""
