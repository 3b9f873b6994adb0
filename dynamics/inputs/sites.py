"""Build a device of sites, bonds and leads from the keys of a run file.

With n the occupation of an orbital, N that of a site and S its spin, the Hamiltonian is

    H = Σ_sites [(energy − Σ_gates lever_arm·V) N + zeeman (n↑ − n↓) + g μ_B B·S + U n↑ n↓]
        + Σ_bonds [Σ_spin (hopping e^{i·phase} a†_first a_second + h.c.) + U N_first N_second].
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device, System, waveforms_of
from dynamics.device.dissipation import Bath, PowerLaw, SiteJumps, with_baths
from dynamics.device.hamiltonian import SiteHamiltonian
from dynamics.device.lead import Lead
from dynamics.device.snapshot import with_waveforms
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.resolve import Resolved, resolve, units_of
from dynamics.inputs.schema import DEFAULTS
from dynamics.limits import MAX_ORBITALS
from dynamics.waveforms.base import Constant, Waveform
from dynamics.waveforms.functions import Function, as_waveform
from dynamics.waveforms.shapes import SHAPE_TYPES, Table

# One term of H is a waveform times Σ weight·a†_i a_j, with the weights under the keys (i, j).
_Term = tuple[Waveform, dict[tuple[int, int], complex]]


class SiteDevice(Device):
    """A device that was built from the keys of a run file, and remembers them in `run_file`.

    A sweep or an admittance can so build it again with one key changed. `signals` holds the
    waveform of each key that changes in time, under the parts of that dotted key.
    """

    run_file: Mapping[str, Any]

    def __init__(
        self,
        system: System,
        leads: Sequence[Lead],
        units: Units,
        run_file: Mapping[str, Any],
        signals: Mapping[tuple[str, ...], Waveform],
    ) -> None:
        self._attach(leads)
        self._system = system
        self._signals = signals
        self.units = units
        self.run_file = run_file
        self._check_leads()

    @property
    def spins(self) -> Array | None:
        count = len(self.hamiltonian.orbitals)
        return np.resize([1, -1], count) if self.run_file.get("spin") else None

    def with_args(self, args: Mapping[str, Any] | None) -> Device:
        if not (isinstance(args, Mapping) and args):
            return super().with_args(args)
        bound = {id(x): new for x in waveforms_of(self) if (new := x._with_args(args)) is not x}
        if not bound:
            raise InputError(
                "args has no effect on this device made of sites, as it has no function of time "
                "that takes them. Build the device with the new values instead."
            )
        device = with_waveforms(self, bound)
        device.run_file = _with_args(self.run_file, args)
        return device


def _with_args(entry: Any, args: Mapping[str, Any]) -> Any:
    """Return the keys of a run file with the `args` bound to each function of time in them."""
    if isinstance(entry, Mapping):
        return {key: x if key == "band" else _with_args(x, args) for key, x in entry.items()}
    if isinstance(entry, list | tuple):
        return [_with_args(x, args) for x in entry]
    if isinstance(entry, Waveform):
        return entry._with_args(args)
    return Function(entry)._with_args(args) if callable(entry) else entry


def site_device(
    sites: Mapping[str, Mapping[str, Any]],
    leads: Mapping[str, Mapping[str, Any]],
    bonds: Sequence[Mapping[str, Any]] = (),
    spin: bool = False,
    bias: Any = 0.0,
    units: str | None = None,
    gates: Mapping[str, Any] | None = None,
    baths: Mapping[str, Mapping[str, Any]] | None = None,
) -> Device:
    """Return a device of sites, bonds and leads, described by the keys of a run file.

    The manual's page on run files lists all keys. Here, a value that may change in time can also be
    a waveform or a function of time. No many-body operator is built until a method needs one, so
    "exact" can solve hundreds of sites.

    Args:
        sites: {name: keys}, with keys such as "energy", "U" and "zeeman".
        leads: {name: keys}. The key "gamma" is {site: the full width Γ that this lead gives it}.
            Others are "kT", "mu" and "bandwidth".
        bonds: a list of keys for each bond: "between" (two sites), "hopping", "phase" and "U".
        spin: whether each site has the two orbitals NAME_up and NAME_down, or only NAME.
        bias: the voltage V, which adds V/2 to the μ of the first of two leads and −V/2 to that of
            the second, unless each lead has a "bias_share".
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.
        gates: {name: voltage}. A gate moves the sites that name it in their key "lever_arm".
        baths: {name: keys} for thermal baths of bosons, such as phonons.

    Example:
        >>> import dynamics as dyn
        >>> sites = {"dot": {"energy": -0.5, "U": 1}}
        >>> leads = {"L": {"gamma": {"dot": "10 µeV"}, "kT": "500 mK"}}
        >>> dot = dyn.site_device(sites, leads, spin=True, units="meV")
        >>> print(f"{dyn.steady_state(dot, 'born').occupation['dot_up']:.2f}")
        0.50
    """
    document = {"spin": spin, "bias": bias, "sites": sites, "bonds": bonds, "leads": leads}
    optional = {"gates": gates, "units": units, "baths": baths or None}
    document |= {name: x for name, x in optional.items() if x is not None}
    return build_device(resolve(document, Path()))


def build_device(settings: Resolved) -> Device:
    """Return the device that a resolved document describes."""
    builder = _Builder(settings)
    bias = builder.signal(settings, "bias")
    hamiltonian = builder.hamiltonian()
    leads = builder.leads(bias)
    site_jumps = SiteJumps(hamiltonian, builder.jumps())
    jumps = with_baths(site_jumps, builder.baths(hamiltonian), hamiltonian)
    system = System.of(hamiltonian, jumps, leads)
    device = SiteDevice(system, leads, builder.units, settings, builder.signals)
    device.notes = list(settings.notes)
    return device


def bias_shares(leads: Mapping[str, Mapping[str, Any]]) -> list[float]:
    """Return dμ/dV for each of the `leads` of a run file."""
    if not leads:
        raise InputError("bias has no effect on a device with no leads. Add leads, or remove it.")
    defaults = (0.5, -0.5) if len(leads) == 2 else (None,) * len(leads)
    shares = [lead.get("bias_share", d) for lead, d in zip(leads.values(), defaults, strict=True)]
    if None in shares:
        raise InputError(
            f"leads.{list(leads)[shares.index(None)]}.bias_share is missing. Unless there "
            "are exactly two leads, each must say what share of the bias it takes."
        )
    if not any(shares):
        raise InputError("bias has no effect, as every bias_share is 0. Give a lead a share.")
    return shares


class _Builder:
    """Turns the keys of a resolved document into the parts of a device."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.units = units_of(settings)
        self.signals: dict[tuple[str, ...], Waveform] = {}
        self.spins = ("_up", "_down") if settings.get("spin") else ("",)
        self.orbitals = [site + spin for site in settings["sites"] for spin in self.spins]
        if len(self.orbitals) > MAX_ORBITALS:
            raise InputError(
                f"sites gives {len(self.orbitals)} orbitals, above the limit of {MAX_ORBITALS}."
            )
        width = len(self.spins)
        # For each site, these are the indices of its one or two orbitals.
        self.index = {
            site: range(width * n, width * (n + 1)) for n, site in enumerate(settings["sites"])
        }

    def hamiltonian(self) -> SiteHamiltonian:
        """Return H as one-body terms with their waveforms, and the repulsion between orbitals."""
        terms: list[_Term] = []
        repulsion = np.zeros((len(self.orbitals),) * 2)
        voltages = self.settings.get("gates", {})
        gates = {name: self.signal(voltages, "gates", name) for name in voltages}
        for name, site in self.settings["sites"].items():
            orbitals = self.index[name]
            self._require_spin(f"sites.{name}", site, "U", "zeeman", "spin_flip")
            terms.append(
                (self.signal(site, "sites", name, "energy"), {(i, i): 1 for i in orbitals})
            )
            # A positive voltage attracts electrons, and so lowers their level.
            for gate, arm in site.get("lever_arm", {}).items():
                terms.append((gates[gate], {(i, i): -arm for i in orbitals}))
            if len(orbitals) == 2:
                up, down = orbitals
                zeeman = self.signal(site, "sites", name, "zeeman")
                terms.append((zeeman, {(up, up): 1, (down, down): -1}))
                terms += self._field(name, site) if "field" in site else []
                repulsion[up, down] = site.get("U", 0.0)
        for number, bond in enumerate(self.settings["bonds"]):
            if bond.get("phase") and "hopping" not in bond:
                raise InputError(f"bonds.{number}.phase has no effect without hopping; add one.")
            first, second = (self.index[name] for name in bond["between"])
            phase = cmath.exp(1j * bond.get("phase", 0.0))
            elements = dict.fromkeys(zip(first, second, strict=True), phase)
            elements |= {(j, i): phase.conjugate() for i, j in elements}
            terms.append((self.signal(bond, "bonds", str(number), "hopping"), elements))
            repulsion[np.ix_(first, second)] += bond.get("U", 0.0)
            repulsion[np.ix_(second, first)] += bond.get("U", 0.0)
        return SiteHamiltonian(self.orbitals, terms, repulsion)

    def _field(self, name: str, site: Mapping[str, Any]) -> list[_Term]:
        """Return the terms of g·μ_B·B·S for one site, one for each component of the field."""
        up, down = self.index[name]
        half = site.get("g", DEFAULTS["g"]) * self.units.magneton / 2
        pauli: list[dict[tuple[int, int], complex]] = [
            {(up, down): half, (down, up): half},
            {(up, down): -1j * half, (down, up): 1j * half},
            {(up, up): half, (down, down): -half},
        ]
        if not isinstance(site["field"], list):
            return [(self.signal(site, "sites", name, "field"), pauli[2])]
        parts = dict(zip("012", site["field"], strict=True))
        fields = [self.signal(parts, "sites", name, "field", axis) for axis in parts]
        return list(zip(fields, pauli, strict=True))

    def baths(self, hamiltonian: SiteHamiltonian) -> list[Bath]:
        """Return the thermal baths. Each couples through X, which counts charge or flips spins."""
        baths = []
        for name, bath in self.settings.get("baths", {}).items():
            flips = "spin" in bath
            weights = bath.get("spin") or bath["charge"]
            X = {
                (i, j): weight * bool(bath["rate"])
                for site, weight in weights.items()
                for i, j in product(self.index[site], repeat=2)
                if (i != j) == flips
            }
            exponent = bath.get("exponent", DEFAULTS["exponent"])
            spectrum = PowerLaw(bath["rate"], bath["at"], bath["kT"], exponent)
            baths.append(Bath(f"baths.{name}", SiteJumps(hamiltonian, [X]), spectrum))
        return baths

    def jumps(self) -> list[dict[tuple[int, int], float]]:
        """Return the jump operators of dephasing and spin flips as {(i, j): weight of a†_i a_j}."""
        operators = []
        for name, site in self.settings["sites"].items():
            dephasing, spin_flip = (
                checks.real(f"sites.{name}.{key}, a rate,", site.get(key, 0.0), least=0)
                for key in ("dephasing", "spin_flip")
            )
            orbitals = self.index[name]
            operators.append({(i, i): math.sqrt(2 * dephasing) for i in orbitals})
            operators += [
                {(i, j): math.sqrt(spin_flip)} for i in orbitals for j in orbitals if i != j
            ]
        return operators

    def leads(self, bias: Waveform) -> list[Lead]:
        leads = self.settings["leads"]
        shares = [0.0] * len(leads) if bias == Constant(0.0) else bias_shares(leads)
        return [
            self._lead(name, lead, share * bias)
            for (name, lead), share in zip(leads.items(), shares, strict=True)
        ]

    def _lead(self, name: str, lead: Mapping[str, Any], shift: Waveform) -> Lead:
        """Return one lead from its keys. `shift` is the part of the bias that moves its μ."""
        prefix = f"leads.{name}."
        sites = list(lead["gamma"])
        self._require_spin(f"leads.{name}", lead, "polarization")
        checks.real(f"{prefix}polarization", lead.get("polarization", 0.0), least=-1, most=1)
        coherence = lead.get("coherence", DEFAULTS["coherence"])
        if len(sites) == 1 and coherence != 1:
            raise InputError(f"{prefix}coherence has no effect on a lead with one site; remove it.")
        checks.real(f"{prefix}coherence", coherence, least=-1 / max(len(sites) - 1, 1), most=1)
        widths = [self.signal(lead["gamma"], "leads", name, "gamma", site) for site in sites]
        for site, width in zip(sites, widths, strict=True):
            checks.real(f"{prefix}gamma.{site}", min(width.lowest(), 0.0), least=0)
        return Lead(
            name,
            [site + spin for site in sites for spin in self.spins],
            coupling_matrix(lead, has_spin=len(self.spins) == 2),
            lead["kT"],
            self.signal(lead, "leads", name, "mu") + shift,
            bandwidth=lead.get("bandwidth"),
            band=lead.get("band"),
            band_centre=lead.get("band_centre"),
            modulation=[width for width in widths for _ in self.spins],
        )

    def signal(self, table: Mapping[str, Any], *key: str) -> Waveform:
        """Return the waveform of the dotted `key`, whose last part is an entry of `table`."""
        value = table.get(key[-1], 0.0)
        if type(value) is float:
            return Constant(value)
        self.signals[key] = self._summed(".".join(key), value)
        return self.signals[key]

    def _summed(self, key: str, value: Any) -> Waveform:
        """Return the waveform of a number, a function, a waveform's keys, or a list of those."""
        if isinstance(value, list):
            first, *others = (self._summed(f"{key}.{n}", term) for n, term in enumerate(value))
            return sum(others, first)
        if not isinstance(value, Mapping):
            return as_waveform(key, value)
        try:
            return _waveform(dict(value), self.units)
        except InputError as error:
            raise InputError(f"{key}.{error}") from None

    def _require_spin(self, key: str, table: Mapping[str, Any], *names: str) -> None:
        """Refuse the keys of these `names` in a `table` if the device has no spin."""
        for name in names:
            if len(self.spins) == 1 and table.get(name, 0) != 0:
                raise InputError(
                    f"{key}.{name} has no effect without spin. Set spin = true, or remove it."
                )


def coupling_matrix(lead: Mapping[str, Any], has_spin: bool) -> Array:
    """Return Γ between the orbitals of a lead's sites, as it would be if every width were 1."""
    polarization = lead.get("polarization", 0.0)
    spin_weights = (1 + polarization, 1 - polarization) if has_spin else (1.0,)
    return _coupling(len(lead["gamma"]), lead.get("coherence", DEFAULTS["coherence"]), spin_weights)


@lru_cache(maxsize=8)
def _coupling(sites: int, coherence: float, spin_weights: tuple[float, ...]) -> Array:
    return np.kron(np.where(np.eye(sites), 1.0, coherence), np.diag(spin_weights))


def _waveform(values: dict[str, Any], units: Units) -> Waveform:
    """Return the waveform that has these run-file keys."""
    shape = values.pop("shape")
    if shape == "table":
        times, levels = np.transpose(values.pop("rows"))
        return Table(times, levels * values.pop("scale", DEFAULTS["scale"]), **values)
    if shape == "sine":
        values["omega"] /= units.hbar  # A run file gives it as the energy ħω.
    return SHAPE_TYPES[shape](**values)
