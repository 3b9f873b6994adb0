"""Parameters that change in time.

A waveform gives its value at any time, and also says where it jumps or changes, so that an
integrator never steps over an edge. `base.py` defines that interface, and `shapes.py` and
`functions.py` hold the waveforms that users build. `from_qutip.py` reads QuTiP's coefficients.
"""
