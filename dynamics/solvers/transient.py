"""Superseded by `evolve.EvolveJob`."""

from dynamics.solvers.evolve import EvolveJob as Transient

__all__ = ["Transient"]
