"""Tables laid out as instruments and data programs export them. All hold the same pulse."""

import numpy as np
import pytest

import dynamics as dyn

SECONDS, VOLTS = 2e-9 * np.arange(4), [0, 2e-3, 5e-4, 0]
PULSE = np.transpose([[0, 2000, 4000, 6000], [0, 2, 0.5, 0]])  # in ps and mV
SI = {"time_unit": "s", "unit": "V"}
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\n"
    "Channels\t1\t\nSamples\t4\t\nY_Unit_Label\tVolts\t\nX_Dimension\tTime\t\nX0\t0.0\t\n"
    "Delta_X\t2E-9\t\n***End_of_Header***\t\t\nX_Value\tGate\tComment\n"
)
SIDE_NOTES = [
    "Record Length,4,",
    "Sample Interval,2e-9,",
    "Vertical Units,V,",
    "Horizontal Units,s,",
]
GENERATOR = "data length,4\nfrequency,1e8\namp,0.002\nphase,0\n\n\nxpos,value\n"


def written(header, row):
    cells = [
        {"n": n, "t": t, "v": v, "ns": 1e9 * t, "mV": 1e3 * v, "side": SIDE_NOTES[n]}
        for n, (t, v) in enumerate(zip(SECONDS, VOLTS, strict=True))
    ]
    return header + "".join(row.format(**x) + "\n" for x in cells)


@pytest.fixture
def device(tmp_path):
    def build(text, units="meV", **keys):
        (tmp_path / "t.csv").write_text(text)
        bias = {"shape": "table", **({"file": tmp_path / "t.csv"} if text else {}), **keys}
        leads = {x: {"gamma": {"dot": 0.01}, "kT": 0.1} for x in "LR"}
        return dyn.site_device({"dot": {"energy": 0.1}}, leads, bias=bias, units=units)

    return build


def rows(device):
    return np.array(device.run_file["bias"]["rows"])


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("Time(s),CH1V\n", "{t},{v},,", {}),
        ("Time\tVoltage\nns\tmV\n\tgate pulse\n", "{ns}\t{mV}", {}),
        ("Time\tVoltage\nns\tmV\nraw data\tsecond try\n", "{ns}\t{mV}", {}),
        ("X,CH1,Start,Increment,\nSequence,Volt,0,2e-9\n", "{n},{v},", {}),
        (
            "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,0,2e-9\n",
            "{n},7,{v},",
            {"column": "ch2"},
        ),
        (LABVIEW, "{t}\t{v}", {}),
        (LABVIEW, "\t{v}", {}),
        ("", "{side},{t},{v},", {}),
        ("Horizontal Units,ns\nVertical Units,mV\nRecord Length,4\nTIME,CH1\n", "{ns},{mV}", {}),
        ("sample,time (ns),gate (mV)\n", "{n},{ns},{mV}", {}),
        (",time,awg\n", "{n},{t},{v}", SI),
        (",time,awg\n-,,-\n", "{n},{t},{v}", SI),
        (GENERATOR, "{t},{v}", SI),
        ("", "{t} {v}", SI),
        ("t (ms),V (kV)\n", "{t},{v}", SI),
        ("x-axis,1,2\nsecond,Volt,Volt\n", "{t},{v},7", {"column": 2}),
        ("x-axis,1,2\nsecond,Volt,Volt\n", "{t},7,{v}", {"column": "2"}),
        ("t (ns),A (V),B (mV)\n", "{ns},7,{mV}", {"column": "B"}),
        ("t (ns),A (V),B (mV)\n", "{ns},7,{mV}", {"column": "B (mV)"}),
        ("V (mV),clock (ns)\n", "{mV},{ns}", {"time_column": "clock"}),
        ("", "{v}", {"step": "2 ns", "unit": "V"}),
        ("", "{v}", {"step": 2000, "unit": "V"}),
        ("", "{mV}", {"step": 2, "time_unit": "ns"}),
        ("gate (mV)\n", "{mV}", {"step": "2 ns"}),
        ("index,gate (mV)\n", "{n},{mV}", {"step": "2 ns"}),
    ],
)
def test_each_layout_gives_the_same_pulse(device, header, row, keys):
    assert rows(device(written(header, row), **keys)) == pytest.approx(PULSE)


def test_scale_attenuates_and_rows_may_carry_units(device):
    given = [[0, 0], ["2 ns", "2 mV"], [4, 500], ["0.006 µs", "0 V"]]
    found = device("", rows=given, time_unit="ns", unit="µV", scale=0.1)
    assert rows(found) == pytest.approx(PULSE)
    assert found.leads[0].mu(2000.0) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("header", "row", "keys", "message"),
    [
        ("t (s),CH1 (V),CH2 (V)\n", "{t},{v},7", {}, r"2 'CH1 \(V\)', 3 'CH2 \(V\)'.*column = 2"),
        ("", "{t},{v},7", {}, "3 columns.*column = 2"),
        ("t,CH1\n", "{t},{v}", {"column": "CH3"}, "columns 1 to 2, 't', 'CH1'"),
        ("t,CH1\n", "{t},{v}", {"column": 0}, "columns 1 to 2"),
        ("t,CH1\n", "{t},{v}", {"step": 1}, "step has no effect"),
        ("", "{n},{t},{v}", {"column": 3}, "set time_column"),
        ("", "{v}", {}, "as step"),
        ("", "{v}", {"step": -1}, "step"),
        ("index,gate (mV)\n", "{n},{mV}", {}, "as step"),
        ("", "{t},{v}", {"time_unit": "V"}, "not a unit of time"),
        ("", "{t},{v}", {"unit": "V", "units": None}, "needs a device with units"),
    ],
)
def test_what_a_table_leaves_open_is_asked_for(device, header, row, keys, message):
    with pytest.raises(dyn.InputError, match=message):
        device(written(header, row), **keys)


@pytest.mark.parametrize(("time_unit", "t_max"), [("ps", 6000), ("s", 1e-4)])
def test_a_waveform_far_off_the_length_of_the_run_warns(device, time_unit, t_max):
    with pytest.warns(dyn.PhysicsWarning, match="a million times apart"):
        dyn.evolve(device(written("", "{t},{v}"), time_unit=time_unit), [0, t_max], "markov")


def test_a_table_that_moves_before_the_run_names_the_start_that_keeps_it(device):
    text = "t (ns),V (mV)\n-3,0\n-1,0\n1,2\n2,0\n"
    with pytest.warns(dyn.PhysicsWarning, match="start = 3000 ps"):
        dyn.evolve(device(text), [0, 6000], "markov")
    kept = device(text, start="3000 ps")
    assert kept.leads[0].mu(4000.0) == pytest.approx(1)
    assert not dyn.evolve(kept, [0, 6000], "markov").warnings
