"""One public question a file. Each has a job: making one checks the input, and `solve` computes.

Callers still to move: `Transient(Protocol(…))` is now `evolve.EvolveJob(…)`, `DEFAULT_TOLERANCE` and
`default_tolerance(method)` are in `methods`, `propagator` is in `propagator.py`, and a sweep's
workers need `threads.one_core()`. After a miss of `steady_with_conductance`, `partial` is a pair.
"""
