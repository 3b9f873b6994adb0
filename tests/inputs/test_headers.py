import numpy as np
import pytest
from scipy import constants

import dynamics as dyn
from models import resonant_level

MEV = 1e-3 * constants.e
HARTREE = constants.value("Hartree energy") / MEV
WAVENUMBER = 100 * constants.h * constants.c / MEV


def driven(folder, header, units="meV", separator=","):
    path = folder / "wave.csv"
    path.write_text(f"{header}\n0{separator}0\n1{separator}1\n", "utf-8")
    return resonant_level(0, 1, 1, bias={"shape": "table", "file": path}, units=units)


@pytest.mark.parametrize(
    "header",
    [
        "t (ns),V (µV)",
        "t [ns];V [uV]",
        "T (NS),V (UV)",
        "t (nS),V (uv)",
        "time_ns,V_uV",
        "TIME_NS,GATE_VOLTAGE_UV",
        "time_in_ns,V_sd_uV",
        "t in ns,V in uV",
        "t in ns V in uV",
        "Time in nanoseconds,Gate voltage in micro volts",
        "Time (nsec),Voltage (Microvolts)",
        "Time (ns) Gate voltage (uV)",
        "Time..ns.,Voltage..uV.",
        "TimeNs,BiasUV",
        "t/ns V/μV",
        "t / ns,V / uV",
        "t ns V uV",
        "t, ns; V, uV",
        "时间（ns），电压（μV）",
        "t【ns】,V【uV】",
        "t (㎱),V (㎶)",
        '"t (ns)","V(t) (uV)"',
        "t (in ns),V (gate) [uV]",
        "t,V\nns,uV",
        "t,V\n(ns),(uV)",
        "Time\tBias\n[ns]\t[uV]\nscope\tchannel A",
        "ns,uV",
        "# t (ns), V (uV)\nt,V",
        "t (ns),V (uV)\n# cooled down (twice), then measured (slowly)",
        "Sample (A), gate in V\nt (ns),V (uV)",
        "# time in ns\n# voltage in uV",
        "# Units: ns, uV\nt,V",
        "Horizontal Units,ns\nVertical Units,uV\nTIME,CH1",
    ],
)
def test_a_header_gives_its_units_however_it_is_written(tmp_path, header):
    device = driven(tmp_path, header)
    assert device.run_file["bias"]["rows"][1] == pytest.approx([1e3, 1e-3], rel=1e-12)
    assert device.notes == [
        "bias: wave.csv was read with times in ns and values in µV. It lasts 1 ns, and its values "
        "range from 0 to 1 µV."
    ]


@pytest.mark.parametrize(
    ("header", "last_row"),
    [
        ("T (MS),V (MV)", [1e9, 1]),
        ("t (PS),E (MeV)", [1, 1]),
        ("Time (sec),Voltage (Volts)", [1e12, 1e3]),
        ("time_s,voltage_V", [1e12, 1e3]),
        ("x-axis,1\nsecond,Volt", [1e12, 1e3]),
        ("t,V\ns,V", [1e12, 1e3]),
        ("t,V\n,uV", [1, 1e-3]),
        ("t,uV", [1, 1e-3]),
        ("t,V\n-,uV", [1, 1e-3]),
        ("t_ns,V\n-,-", [1e3, 1]),
        ("t (fs),E (Ha)", [1e-3, HARTREE]),
        ("t (fs),E (cm⁻¹)", [1e-3, WAVENUMBER]),
        ("t_fs,E_cm-1", [1e-3, WAVENUMBER]),
        ("t [us],E [1/cm]", [1e6, WAVENUMBER]),
        ("t (min),f (ghz)", [6e13, 1e9 * constants.h / MEV]),
        ("t,V", [1, 1]),
        ("t (ns),V", [1e3, 1]),
        ("t_d,V_s", [1, 1]),
        ("t,E_k", [1, 1]),
        ("t,V(t)", [1, 1]),
        ("A pulse of 5 ns at 20 mK\nt,V (gate)", [1, 1]),
    ],
)
def test_names_are_told_from_units(tmp_path, header, last_row):
    assert driven(tmp_path, header).run_file["bias"]["rows"][1] == pytest.approx(last_row, 1e-9)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("t (nss),V (mV)", "'nss'"),
        ("t (ns),V (a.u.)", "'a.u.'"),
        ("t (ns),I (nA)", "'nA'"),
        ("t_ns,I_nA", "'nA'"),
        ("t_ns,V_mVpp", "'mVpp'"),
        ("t_ns,V_?V", r"'\?V'"),
        ("t in ticks,V in mV", "'ticks'"),
        ("t (10^-9 s),V (mV)", "not a unit of time"),
        ("t (s) x1e-9,V (mV)", "not a unit of time"),
        ("t,V\nns,counts", "'counts'"),
        ("t,V\nnss,mV", "'nss'"),
        ("a (mV),b (ns)", "swapped"),
        ("# All times are given in ns here\nt,V", "mentions 'ns'"),
    ],
)
def test_a_unit_that_is_not_understood_is_refused(tmp_path, header, message):
    with pytest.raises(dyn.InputError, match=message):
        driven(tmp_path, header)


def test_units_that_cannot_be_converted_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="has no units"):
        assert "not in ns" in driven(tmp_path, "t (ns),V", units=None).notes[0]
    assert driven(tmp_path, "t (ħ/Γ),V (Γ)", units=None).run_file["bias"]["rows"][1] == [1, 1]


@pytest.mark.parametrize("header", ["E (eV),b (%)", "E,b\neV,%", "energy_eV,b [%]", "E/eV,b_%"])
def test_a_band_is_converted_too(tmp_path, header):
    (tmp_path / "band.csv").write_text(f"{header}\n-1,50\n1,100\n")
    lead = {"gamma": {"a": 1}, "kT": 1, "band": tmp_path / "band.csv"}
    band = dyn.site_device({"a": {"energy": 0}}, {"L": lead}, units="meV").leads[0].band
    assert np.array([band.omega, band.values]) == pytest.approx(np.array([[-1e3, 1e3], [0.5, 1]]))


@pytest.mark.parametrize("header", ["", "t (ps){}V (mV)\n", "A title\n\nt{}V\n# a comment\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "row", ["O{}0", "0{}O", "O{}O", "abc{}0", "0ps{}0mV", "--{}--", "?{}0.1", "O.O{}l.5", "x{}0"]
)
def test_a_damaged_first_row_is_not_taken_for_a_header(tmp_path, header, separator, row):
    with pytest.raises(dyn.InputError, match=f"line {header.count(chr(10)) + 1}:"):
        driven(tmp_path, (header + row).replace("{}", separator), separator=separator)


@pytest.mark.parametrize(
    ("text", "in_mev"),
    [("1 Ha", HARTREE), ("2 cm⁻¹", 2 * WAVENUMBER), ("2 cm^-1", 2 * WAVENUMBER), ("3 mv", 3)],
)
def test_values_take_the_same_units(text, in_mev):
    assert resonant_level(0, 1, text, units="meV").leads[0].kT == pytest.approx(in_mev, 1e-9)


def test_the_files_unit_gets_its_usual_spelling():
    assert resonant_level(0, 1, 1, units="MEV").units == resonant_level(0, 1, 1, units="meV").units


def test_a_megavolt_on_a_dot_is_questioned():
    with pytest.raises(dyn.InputError, match="did you mean 'mV'"):
        resonant_level("2 MV", 1, 1, units="meV")
    assert resonant_level(0, 1, "2 MeV", units="MeV").leads[0].kT == 2


def test_a_band_in_another_unit_is_noted_or_refused(tmp_path):
    lead = {"gamma": {"a": 1}, "kT": 1, "band": tmp_path / "band.csv"}
    lead["band"].write_text("w,Gamma (meV)\n-1,0.5\n1,1\n")
    assert dyn.site_device({"a": {"energy": 0}}, {"L": lead}, units="meV").notes == [
        "leads.L.band: band.csv was read with energies in meV (the header gives no unit) and "
        "values as plain numbers (not in 'meV'). Its energies run from -1 to 1 meV, and its "
        "values range from 0.5 to 1."
    ]
    lead["band"].write_text("E (meV),b (dB)\n-1,3\n1,0\n")
    with pytest.raises(dyn.InputError, match="in dB"):
        dyn.site_device({"a": {"energy": 0}}, {"L": lead}, units="meV")


@pytest.mark.parametrize("header", ["t (ps),B (G)", "t_ps,B_G", "t,B\nps,G", "# t in ps, B in G"])
def test_a_field_keeps_its_unit(tmp_path, header):
    (tmp_path / "field.csv").write_text(f"{header}\n0,0\n1,20\n")
    site = {"energy": 0, "field": {"shape": "table", "file": tmp_path / "field.csv"}}
    device = dyn.site_device(
        {"a": site}, {"L": {"gamma": {"a": 1}, "kT": 1}}, units="meV", spin=True
    )
    assert device.run_file["sites"]["a"]["field"]["rows"][1] == pytest.approx([1, 2e-3])
