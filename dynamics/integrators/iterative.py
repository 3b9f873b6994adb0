"""GMRES that fails loudly."""

from scipy.sparse.linalg import LinearOperator, gmres

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError


def solve_iteratively(apply: LinearMap, b: Array, accuracy: float) -> Array:
    """Solve with an operator that is already preconditioned, well inside `accuracy`."""
    operator = LinearOperator((b.size, b.size), apply, dtype=b.dtype)
    x, failed = gmres(operator, b, rtol=max(1e-3 * accuracy, 1e-13), restart=150, maxiter=8)
    if failed:
        raise ConvergenceError(
            "The iterative solver of the hierarchy did not converge, so the coupling is probably "
            "too strong for this tier. Try 'scba', a higher kT or a looser tolerance."
        )
    return x
