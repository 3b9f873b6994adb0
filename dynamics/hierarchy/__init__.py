"""The equations of motion of each method, once the leads have been replaced by discrete modes.

Start at `rule.py`, which states the hierarchy. `equations.py` and `backend.py` say what the solvers
need from any way of storing it, and `backends.py` chooses among those ways.
"""
