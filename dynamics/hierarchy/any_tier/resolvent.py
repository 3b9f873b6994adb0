"""(s − A)⁻¹ by GMRES, behind an incomplete elimination from the last tier up.

Eliminating a tier leaves a self-energy on the one above. Only its diagonal is kept, which gives
each operator the width that the leads give it, and ρ gets the whole of its slow part. Without jump
operators the last tier is diagonal, so it is eliminated exactly, and never stored inside a solve.
"""

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.any_tier.generator import AnyTierGenerator
from dynamics.hierarchy.any_tier.kernels import ADD, ASCEND, DESCEND, DIVIDE, LOAD, STORE, WEIGH
from dynamics.hierarchy.any_tier.storage import States
from dynamics.hierarchy.rates import SlowPart
from dynamics.integrators.linear_systems import accuracy_at, solve_iteratively

_STEADY_MARGIN = 200.0


class IterativeResolvent:
    """Call it with b to get x, where (shift − A) x = b, in the eigenbasis of H.

    With `hermitian`, the shift is real, and only the first group of each pair is read and written.
    A `lower_shift` of 0 holds the tiers below ρ stationary, as `markov` has them.
    """

    def __init__(
        self,
        generator: AnyTierGenerator,
        states: States,
        shift: complex,
        hermitian: bool,
        accuracy: float,
        lower_shift: complex | None = None,
    ) -> None:
        self._lower_shift = shift if lower_shift is None else lower_shift
        self._generator, self._states, self._storage = generator, states, states.storage
        storage, operators = self._storage, generator.operators
        self._shift, self._hermitian = shift, hermitian
        self._accuracy = accuracy_at(shift, generator.coupling, accuracy)
        self._parts = storage.parts(hermitian)
        self._couplings = [generator.couplings(n) for n in range(storage.depth + 1)]
        self._kept = storage.depth + (len(operators.jumps) > 0)  # the tiers that GMRES sees
        self._stop = storage.tiers[self._kept - 1].stop
        # What the preconditioner's diagonal has beyond shift + decay.
        self._excess = generator.damping if len(operators.jumps) else np.zeros(self._stop, complex)
        self._inverse = np.empty(storage.size, dtype=complex)
        for n in range(storage.depth, 0, -1):
            self._eliminate(n)
        if hermitian:
            storage.conjugate(1, self._inverse)
        self.top = self._slow_part()

    def __call__(self, b: Array) -> Array:
        start = self._flat(self._relax(None, b))
        margin = _STEADY_MARGIN if self._shift == 0 else 1.0
        found = solve_iteratively(
            lambda z: self._flat(self._relax(self._whole(z), None)), start, self._accuracy, margin
        )
        return self._with_last_tier(self._whole(found), b)

    def roughly(self, b: Array) -> Array:
        """By the incomplete elimination alone."""
        return self._with_last_tier(self._relax(None, b), b)

    def _with_last_tier(self, upper: Array, b: Array) -> Array:
        storage, hermitian = self._storage, self._hermitian
        x = np.empty(storage.size, dtype=complex)
        x[: self._stop] = upper
        if self._kept == storage.depth:
            n = storage.depth
            x[self._parts[n]] = b[self._parts[n]]
            steps = LOAD | DESCEND | DIVIDE | STORE
            storage.visit(
                n, hermitian, steps, self._couplings[n], state=x, above=x, inverse=self._inverse
            )
        return x

    def _relax(self, x: Array | None, b: Array | None) -> Array:
        """The preconditioned (shift − A) x, or the preconditioned b: one sweep up, and one down."""
        generator, storage, hermitian = self._generator, self._storage, self._hermitian
        top, last = self._parts[0], storage.depth
        if x is None:
            assert b is not None
            work, steps, above = b[: self._stop].copy(), DIVIDE | ASCEND, b
        else:
            work, steps, above = np.empty_like(x), DESCEND | DIVIDE | ASCEND, x
            work[top] = -(self._shift + generator.decay[top]) * x[top]
            work[top] -= self.top.source * x[top][self._trace].sum()
            for n, part in enumerate(self._parts[: self._kept]):
                if n:
                    np.multiply(self._excess[part], x[part], out=work[part])
                generator.within(n, hermitian, x, work)
        for n in range(last, 0, -1):
            state, own = work, LOAD | STORE
            if n == self._kept:
                state, own = above, LOAD if x is None else 0
            given = {"state": state, "above": above, "inverse": self._inverse, "feeds": work}
            storage.visit(n, hermitian, steps | own, self._couplings[n], **given)
        work[top] = self.top.solve(work[top] if x is None else -work[top])
        for n in range(1, self._kept):
            if x is not None:
                np.subtract(x[self._parts[n]], work[self._parts[n]], out=work[self._parts[n]])
            if hermitian:
                storage.complete(n - 1, work)
            given = {"state": work, "above": work, "inverse": self._inverse}
            storage.visit(n, hermitian, DESCEND | DIVIDE | ADD, self._couplings[n], **given)
        return work

    def _eliminate(self, n: int) -> None:
        """Invert the diagonal of tier n, and leave its self-energy on that of tier n − 1."""
        part, inverse = self._parts[n], self._inverse
        np.add(self._generator.decay[part], self._lower_shift, out=inverse[part])
        if n < self._kept:
            inverse[part] += self._excess[part]
        np.reciprocal(inverse[part], out=inverse[part])
        matrices, weights, factors = self._couplings[n]
        squares, side = np.abs(matrices) ** 2 + 0j, np.arange(factors.size) // (factors.size // 2)
        for chosen in (0, 1):
            couplings = (squares, weights[chosen : chosen + 1], -factors * (side == chosen))
            self._storage.visit(
                n, self._hermitian, LOAD | WEIGH, couplings, state=inverse, feeds=self._excess
            )

    def _slow_part(self) -> SlowPart:
        generator, states, top = self._generator, self._states, self._parts[0]
        self._trace = np.flatnonzero(states.top[0] == states.top[1])
        response = np.zeros((2, *generator.operators.D.shape), dtype=complex)
        instant = generator.instant_response[:, states.first_tier[0]]
        for side, weights in enumerate(self._couplings[1][1]):
            response[side][states.first_tier] = (
                states.summed(self._inverse, weights) + instant[side]
            )
        diagonal = self._shift + generator.decay[top] + self._excess[top]
        known = (generator.operators, states.top, self._shift, response, diagonal)
        return SlowPart(*known, generator.odd)

    def _flat(self, y: Array) -> Array:
        if self._hermitian:
            return self._states.pack(y, self._kept)
        return y / self._states.scale[: self._stop]

    def _whole(self, flat: Array) -> Array:
        if self._hermitian:
            return self._states.unpack(flat, self._kept)
        return flat * self._states.scale[: self._stop]
