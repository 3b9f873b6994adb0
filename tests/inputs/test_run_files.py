import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

import dynamics as dyn
from tests.support import CASES, distance

TEXT = """# Quantenpunkt, größer als üblich
spin = true
bias = { shape = "step", before = 0.0, after = 3.5 }
[sites.NAME]
energy = -1.5e-1
U = 3.0
[leads.L]
gamma = { NAME = 0.6 }
kT = 0.5
[leads.R]
gamma = { NAME = 0.4 }
kT = 0.5
[run]
t_max = 6.0
"""


def read(folder, text, encoding="utf-8", **changes):
    (folder / "run.toml").write_bytes(text.encode(encoding))
    return dyn.read_run_file(folder / "run.toml", changes)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=100)
@given(
    named=st.sampled_from([("dot", "cp1252"), ("Höhe", "cp1252"), ("dot", "cp1251")])
    | st.tuples(
        st.sampled_from(["dot", "Höhe", "α"]), st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le"])
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    edits=st.sets(
        st.sampled_from(
            [
                (" = ", "\t=\t"),
                (" = ", "\u00a0= "),
                ("0.5", "0,5"),
                ("0.6", ".6"),
                ("3.0", "3."),
                ("e-1", "D-1"),
                ('"step"', "“step”"),
            ]
        )
    ),
)
def test_any_way_of_saving_gives_the_same_run(tmp_path, named, newline, edits):
    name, encoding = named
    text = TEXT.replace("NAME", name).replace("größer als üblich", "точка" * (encoding == "cp1251"))
    clean = read(tmp_path, TEXT.replace("NAME", f'"{name}"')).settings
    for old, new in sorted(edits):
        text = text.replace(old, new)
    assert read(tmp_path, text.replace("\n", newline), encoding).settings == clean


def test_names_in_an_unknown_code_page_are_refused(tmp_path):
    with pytest.raises(dyn.InputError, match="code page"):
        read(tmp_path, TEXT.replace("NAME", "точка").partition("\n")[2], "cp1251")


def keys_of(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


junk = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["a", "2 K"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["shape", "a", "energy", "rows"]), inner, max_size=2)
    ),
    max_leaves=4,
)
KEYS = [
    *keys_of(tomllib.loads((CASES / "ring-driven.toml").read_text())),
    *(
        [
            "units",
            "spin",
            "bias",
            "run.initial",
            "run.times",
            "run.grid",
            "run.tolerance",
            "bonds.0.between",
        ]
    ),
    *(["bonds.0.phase", "leads.L.band", "leads.L.coherence", "leads.L.bias_share"]),
]


@settings(max_examples=600)
@given(st.sampled_from(KEYS), junk)
def test_any_value_is_taken_or_refused_with_a_message(key, value):
    try:
        run = dyn.read_run_file(CASES / "ring-driven.toml", {key: value})
    except dyn.InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert np.isfinite(run.device.H().full()).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites.dot.enrgy": 1}, r"sites\.dot\.enrgy.*did you mean 'energy'"),
        ({"run.methods": ["scab"]}, r"run\.methods.*did you mean 'scba'"),
        ({"leads.L.gamma": {"dto": 1}}, r"leads\.L\.gamma.*did you mean 'dot'"),
        ({"leads.L.gamma.dot": -1}, r"leads\.L\.gamma\.dot"),
        ({"leads.L.kT": -1}, r"leads\.L\.kT"),
        ({"sites.dot.U": np.nan}, r"sites\.dot\.U"),
        ({"spin": False}, r"sites\.dot\.U has no effect"),
        ({"leads.L.coherence": 0.5}, "no effect"),
        ({"leads.L.polarization": 2}, "polarization"),
        ({"leads.P": {"gamma": {"dot": 1}, "kT": 1}}, "bias_share"),
        ({"bias.shape": "stpe"}, "did you mean 'step'"),
        ({"bias.duration": 1}, r"bias\.duration"),
        ({"leads.L.kT": "50 mK"}, "units"),
        ({"units": "meV", "leads.L.kT": "3 ps"}, "not a unit of energy"),
        ({"units": "meV", "run.t_max": "3 mV"}, "not a unit of time"),
        ({"units": "meV", "leads.L.kT": "__import__('os').getcwd()"}, "must be a number"),
        ({"units": "furlong"}, "units must be"),
        ({"run.points": 10**7}, r"run\.points"),
        ({"run.times": [0, 1], "run.t_max": 2}, "keep one"),
        ({"run.initial": ["dot"]}, r"run\.initial"),
        ({"bias": {"shape": "table", "file": "absent.csv"}}, r"bias\.file.*absent\.csv"),
    ],
)
def test_mistakes_name_their_key(warm, changes, message):
    with pytest.raises(dyn.InputError, match=message):
        dyn.read_run_file(warm, changes)


MEV = 1e-3 * constants.e


@pytest.mark.parametrize(
    ("text", "in_mev"),
    [
        ("250 µeV", 0.25),
        ("250 μeV", 0.25),
        ("250ueV", 0.25),
        ("0.002 eV", 2),
        ("0,2 mV", 0.2),
        ("50 mK", 0.05 * constants.k / MEV),
        ("4.2 K", 4.2 * constants.k / MEV),
        ("10 GHz", 1e10 * constants.h / MEV),
    ],
)
def test_laboratory_energies(warm, text, in_mev):
    run = dyn.read_run_file(warm, {"units": "meV", "leads.L.kT": text})
    assert run.device.leads[0].kT == pytest.approx(in_mev, rel=1e-9)


@pytest.mark.parametrize("method", ["born", "scba"])
def test_laboratory_results_are_in_picoseconds_and_nanoamperes(warm, method):
    tick = constants.hbar / MEV * 1e12
    sine = {"shape": "sine", "offset": 0, "amplitude": 1, "omega": 2}
    natural = dyn.read_run_file(warm, {"sites.dot.zeeman": sine | {"start": 4}})
    changes = {"sites.dot.zeeman": sine | {"start": 4 * tick}, "run.t_max": f"{6e-3 * tick} ns"}
    lab = dyn.read_run_file(warm, changes | {"units": "meV"})
    ours, theirs = (dyn.evolve(run.device, run.times, method) for run in (lab, natural))
    assert ours.times == pytest.approx(theirs.times * tick)
    nanoamperes = constants.e / tick * 1e21
    assert ours.current["L"] / nanoamperes == pytest.approx(theirs.current["L"], abs=2e-5)


def test_tables_are_found_beside_the_run_file_sorted_and_converted(tmp_path):
    (tmp_path / "bias.csv").write_text("t (ns);V (µV)\n0,002;3000\n0;0\n", "utf-16")
    text = 'units = "meV"\n' + TEXT.replace("NAME", "dot")
    table = read(tmp_path, text, bias={"shape": "table", "file": "bias.csv"})
    ramp = read(tmp_path, text, bias={"shape": "ramp", "before": 0, "after": 3, "duration": 2})
    assert distance(*(dyn.evolve(x.device, [1, 3], "born") for x in (table, ramp))) < 1e-9


def test_swapped_columns_are_refused(tmp_path):
    (tmp_path / "bias.csv").write_text("V,time\n0,0\n3,2\n")
    with pytest.raises(dyn.InputError, match="Swap the columns"):
        read(tmp_path, TEXT.replace("NAME", "dot"), bias={"shape": "table", "file": "bias.csv"})


def test_a_band_file_equals_the_built_in_lorentzian(tmp_path):
    omega = np.linspace(-150, 150, 1501)
    np.savetxt(
        tmp_path / "band.dat",
        np.transpose([omega, 9 / (omega**2 + 9)]),
        header="ω b",
        encoding="utf-8",
    )
    text = TEXT.replace("NAME", "dot")
    runs = (
        read(tmp_path, text.replace("kT", f"{line}\nkT"))
        for line in ('band = "band.dat"', "bandwidth = 3")
    )
    assert distance(*(dyn.evolve(run.device, run.times) for run in runs)) < 2e-4
