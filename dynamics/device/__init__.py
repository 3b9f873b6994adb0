"""What is simulated: a system of orbitals, with its leads, jump operators and thermal baths.

Start at `device.py` and `lead.py`, which hold the public classes. The solvers see a device through
`snapshot.py`, which gives its parameters at one instant as arrays, and `schedule.py`, which cuts a
run into segments at the edges of its waveforms.
"""
