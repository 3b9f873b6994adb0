"""Solve (s − A) x = b by GMRES, preconditioned by an incomplete elimination of the tiers.

The generator A couples each tier only to its neighbours. Let A↓ be the terms from tier n − 1 down
to n, and A↑ those back up. Eliminating a tier leaves a self-energy on the one above. Only the
diagonal of that is kept, which gives each operator the width that the leads give it:

    P_n = s + decay + damping − diag(A↑ P_{n+1}⁻¹ A↓).

The decay comes from H and the rates of the modes, and the damping from any jump operators; both
are diagonals of `generator.py`. For ρ, P_0 is a `DensityPreconditioner`, which couples the
populations and the slow coherences in full. The whole preconditioner is then one sweep up the
tiers, and one sweep down:

    u_n = P_n⁻¹ (b_n + A↑ u_{n+1}),    and then    u_n += P_n⁻¹ A↓ u_{n−1}.

Without jump operators the last tier is diagonal in the eigenbasis of H. It is then eliminated
exactly, and never stored inside a solve.
"""

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.any_tier.generator import AnyTierGenerator
from dynamics.hierarchy.any_tier.kernels import ADD, ASCEND, DESCEND, DIVIDE, LOAD, STORE, WEIGH
from dynamics.hierarchy.any_tier.storage import Couplings, States
from dynamics.hierarchy.rates import DensityPreconditioner
from dynamics.integrators.linear_systems import accuracy_at, solve_iteratively

# At the shift 0, the residual is taken this many times below the accuracy. A larger margin costs
# iterations, and with a smaller one a slowly relaxing mode can hide a large error.
_STEADY_MARGIN = 200.0


class IterativeResolvent:
    """The map from b to the x that solves (shift − A) x = b, in the eigenbasis of H.

    With `hermitian`, the shift is real, and only the first group of each Hermitian pair is read
    and written. `lower_shift` replaces the shift on the tiers below ρ. A value of 0 holds them
    stationary, as `markov` has them.

    At the shift 0, A is singular, so `top.source` times Tr ρ is added to the matrix. Solving for
    that source then gives the steady state.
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
        self._generator = generator
        self._states = states
        self._storage = storage = states.storage
        self._shift = shift
        self._lower_shift = shift if lower_shift is None else lower_shift
        self._hermitian = hermitian
        self._accuracy = accuracy_at(shift, generator.coupling, accuracy)
        self._parts = storage.parts(hermitian)
        self._couplings = [generator.couplings(n) for n in range(storage.depth + 1)]
        self._populations = np.flatnonzero(states.top[0] == states.top[1])

        # GMRES works on so many tiers, counting ρ, and on so many complex numbers.
        has_jumps = len(generator.operators.jumps) > 0
        self._iterated_tiers = storage.depth + 1 if has_jumps else storage.depth
        self._iterated_size = storage.tiers[self._iterated_tiers - 1].stop

        # `_excess` is what P has beyond shift + decay, and `_inverse` is 1/P below ρ.
        self._excess = generator.damping if has_jumps else np.zeros(self._iterated_size, complex)
        self._inverse = np.empty(storage.size, dtype=complex)
        for n in range(storage.depth, 0, -1):
            self._eliminate(n)
        if hermitian:
            storage.conjugate(1, self._inverse)  # P_0 needs the whole first tier
        self.top = self._slow_part()

    def __call__(self, b: Array) -> Array:
        def preconditioned_matrix(vector: Array) -> Array:
            return self._to_vector(self._precondition_product(self._to_state(vector)))

        right_side = self._to_vector(self._precondition(b))
        margin = _STEADY_MARGIN if self._shift == 0 else 1.0
        solution = solve_iteratively(preconditioned_matrix, right_side, self._accuracy, margin)
        return self._with_last_tier(self._to_state(solution), b)

    def roughly(self, b: Array) -> Array:
        """Return the approximation to x that the preconditioner gives without any iteration."""
        return self._with_last_tier(self._precondition(b), b)

    def _precondition(self, b: Array) -> Array:
        """Return the preconditioner applied to b, on the tiers that GMRES works on."""
        top = self._parts[0]
        u = b[: self._iterated_size].copy()
        for n in range(self._storage.depth, 0, -1):
            if n < self._iterated_tiers:
                self._visit(n, LOAD | DIVIDE | STORE | ASCEND, state=u, above=b, feeds=u)
            else:
                self._visit(n, LOAD | DIVIDE | ASCEND, state=b, above=b, feeds=u)
        u[top] = self.top.solve(u[top])
        for n in range(1, self._iterated_tiers):
            self._step_down(n, u)
        return u

    def _precondition_product(self, x: Array) -> Array:
        """Return the preconditioner applied to (shift − A) x, on the tiers that GMRES works on.

        The product is never formed by itself. Below ρ, the sweep up finds w = x − u instead of u:

            w_n = P_n⁻¹ (excess·x_n + the terms within the tier + A↓ x_{n−1} + A↑ w_{n+1}).

        So it applies A↑ once for both the product and the preconditioner.
        """
        generator = self._generator
        top = self._parts[0]
        work = np.empty_like(x)
        work[top] = -(self._shift + generator.decay[top]) * x[top]
        work[top] -= self.top.source * x[top][self._populations].sum()
        for n, part in enumerate(self._parts[: self._iterated_tiers]):
            if n:
                np.multiply(self._excess[part], x[part], out=work[part])
            generator.within(n, self._hermitian, x, work)
        steps = DESCEND | DIVIDE | ASCEND
        for n in range(self._storage.depth, 0, -1):
            if n < self._iterated_tiers:
                self._visit(n, LOAD | STORE | steps, state=work, above=x, feeds=work)
            else:
                self._visit(n, steps, state=x, above=x, feeds=work)
        # From here on, `work` turns into u, tier by tier.
        work[top] = self.top.solve(-work[top])
        for n in range(1, self._iterated_tiers):
            part = self._parts[n]
            np.subtract(x[part], work[part], out=work[part])
            self._step_down(n, work)
        return work

    def _step_down(self, n: int, u: Array) -> None:
        """Add P_n⁻¹ A↓ u_{n−1} to tier n of u."""
        if self._hermitian:
            self._storage.complete(n - 1, u)
        self._visit(n, DESCEND | DIVIDE | ADD, state=u, above=u)

    def _with_last_tier(self, iterated: Array, b: Array) -> Array:
        """Return the whole x from its `iterated` tiers, by solving for an eliminated last one."""
        x = np.empty(self._storage.size, dtype=complex)
        x[: self._iterated_size] = iterated
        last = self._storage.depth
        if self._iterated_tiers == last:
            x[self._parts[last]] = b[self._parts[last]]
            self._visit(last, LOAD | DESCEND | DIVIDE | STORE, state=x, above=x)
        return x

    def _visit(
        self, n: int, steps: int, *, state: Array, above: Array, feeds: Array | None = None
    ) -> None:
        """Run `Storage.visit` on tier n, with the couplings of A, and with DIVIDE as P_n⁻¹."""
        self._storage.visit(
            n,
            self._hermitian,
            steps,
            self._couplings[n],
            state=state,
            above=above,
            inverse=self._inverse,
            feeds=feeds,
        )

    def _eliminate(self, n: int) -> None:
        """Invert P_n, and add the diagonal of its self-energy to the excess of tier n − 1."""
        part = self._parts[n]
        inverse = self._inverse
        np.add(self._generator.decay[part], self._lower_shift, out=inverse[part])
        if n < self._iterated_tiers:
            inverse[part] += self._excess[part]
        np.reciprocal(inverse[part], out=inverse[part])
        # An element returns to itself if D† undoes D on the same side of φ. So the diagonal is an
        # ascent of l/P or r/P, with |D|² in place of D†, in which the two signs s_k cancel.
        matrices, weights, factors = self._couplings[n]
        squares = np.abs(matrices) ** 2 + 0j
        side_of_factor = np.repeat([0, 1], factors.size // 2)
        for side in (0, 1):
            one_side = np.where(side_of_factor == side, -factors, 0)
            couplings = Couplings(squares, weights[side : side + 1], one_side)
            self._storage.visit(
                n, self._hermitian, LOAD | WEIGH, couplings, state=inverse, feeds=self._excess
            )

    def _slow_part(self) -> DensityPreconditioner:
        """Return P_0, the equation for ρ that remains once the first tier is eliminated."""
        generator = self._generator
        states = self._states
        top = self._parts[0]
        # The response is Σ_j φ_j for each element of D·ρ or ρ·D, as (side, family, row, column).
        response = np.zeros((2, *generator.operators.D.shape), dtype=complex)
        instant = generator.instant_response[:, states.first_tier[0]]
        for side, weights in enumerate(self._couplings[1].weights):
            delayed = states.summed(self._inverse, weights)
            response[side][states.first_tier] = delayed + instant[side]
        diagonal = self._shift + generator.decay[top] + self._excess[top]
        return DensityPreconditioner(
            generator.operators, states.top, self._shift, response, diagonal, generator.odd
        )

    def _to_vector(self, y: Array) -> Array:
        """Return the iterated tiers as GMRES sees them, scaled to numbers of like size.

        Of a Hermitian state it sees only the half that determines the rest, as a real vector.
        """
        if self._hermitian:
            return self._states.pack(y, self._iterated_tiers)
        return y / self._states.scale[: self._iterated_size]

    def _to_state(self, vector: Array) -> Array:
        """Undo `_to_vector`."""
        if self._hermitian:
            return self._states.unpack(vector, self._iterated_tiers)
        return vector * self._states.scale[: self._iterated_size]
