"""One pulse in many layouts. Each gives the pulse or a message, and never another curve."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynamics as dyn
from dynamics.inputs.resolve import resolve

MILLIVOLTS = [0, 0.125, 0.75, 0.75, 0.25, 0]
PULSE = np.transpose([2000 * np.arange(6), MILLIVOLTS])  # in ps and meV
GENERATOR = "Sample Rate:5e8\nHigh Level:0.00075\nLow Level:0\nData Type:short\nData:\n"
SEGMENTS = "LECROYWR,7,Waveform\nSegments,1,SegmentSize,6\n#1,02-Feb-2021 10:00:00,0\nTime,Ampl\n"
LABVIEW = (
    "LabVIEW Measurement\t\nX_Columns\tNo\n***End_of_Header***\t\n\nChannels\t2\t\t\n"
    "Y_Unit_Label\tAmps\tVolts\t\nX_Dimension\tTime\tTime\t\nX0\t0\t0\t\nDelta_X\t1E-3\t2E-9\t\n"
    "***End_of_Header***\t\t\t\nX_Value\tA\tB\tComment\n"
)
SIDE_NOTES = ['"Record Length",6,"Points"', '"Sample Interval",2e-009,s', '"",,', "Offset,0,s"]


def written(header, row, footer=""):
    """Write the pulse with one `row` for each sample. A name that ends in _ has a decimal comma."""
    lines = []
    for n, millivolts in enumerate(MILLIVOLTS):
        cells = {
            "n": n,
            "s": f"{2e-9 * n:.3e}",
            "ns": 2 * n,
            "ps": 2000 * n,
            "grouped_ps": f"{2000 * n:,}".replace(",", "."),
            "V": f"{millivolts / 1000:.6f}",
            "mV": f"{millivolts:g}",
            "padded_mV": f"{millivolts:.3f}",
            "uV": round(1000 * millivolts),
            "code": round(millivolts / 0.75 * 32766),
            "signed_code": round((millivolts / 0.375 - 1) * 32767),
            "rising": f"{4 + n / 10:.2f}",
            "side": [*SIDE_NOTES, ",,", ",,"][n],
            "remark": ["start", "", "top, flat", "", "falls 2 times", ""][n],
        }
        cells |= {f"{name}_": str(x).replace(".", ",") for name, x in cells.items()}
        cells["spaced_ps"] = cells["grouped_ps"].replace(".", " ")
        lines.append(row.format(**cells) + "\n")
    return header + "".join(lines) + footer


def read(folder, text, **keys):
    """Return the rows with `scale` applied, the note, and the text of any warnings."""
    (folder / "t.csv").write_text(text, "utf-8")
    document = {
        "units": "meV",
        "bias": {"shape": "table", "file": "t.csv", **keys},
        "sites": {"dot": {"energy": 0}},
        "leads": {x: {"gamma": {"dot": 1}, "kT": 1} for x in "LR"},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        resolved = resolve(document, folder)
    rows = np.array(resolved["bias"]["rows"]) * [1, keys.get("scale", 1)]
    return rows, resolved.notes[0], " ".join(str(x.message) for x in caught)


STATED_UNITS = [
    ("# t/ns Vg/mV Vsd/V\n", "{ns},5,{V}", {"column": 3}),
    ("# t/ns Vg/mV Vsd/V\n", "{ns};5;{V_}", {"column": "Vsd"}),
    ("% time [ns], gate [V], bias [uV]\n", "{ns} 5 {uV}", {"column": "bias"}),
    ("Time (ns) Gate voltage (mV) Bias voltage (V)\n", "{ns} 5 {V}", {"column": 3}),
    ('"Time in ns" "Gate in mV" "Bias in V"\n', "{ns} 5 {V}", {"column": 3}),
    ("t ns Vg mV Vsd V\n", "{ns}\t5\t{V}", {"column": 3}),
    ("t Vg Vsd\nns mV V\n", "{ns} 5 {V}", {"column": 3}),
    ("T,t,V\nK,ns,V\n", "{rising},{ns},{V}", {"column": "V"}),
    ("# Units: ns, mV, V\nt,A,B\n", "{ns},5,{V}", {"column": "B"}),
    ("t,VgmV,VsduV\nns,,\n", "{ns},5,{uV}", {"column": 3}),
    ("# time in ns, bias in V, measured at 20 mK\n", "{ns} {V}", {}),
    ("# Pulse 7: time in ns and gate voltage in volts.\n", "{ns},{V}", {}),
    ("# time in ns, Vg in mV, Vsd in V, at 4 K\nt,Vsd,Vg\n", "{ns},{V},5", {"column": "Vsd"}),
    ("# Column 1:\n#\tname: Time (ns)\n# Column 2:\n#\tname: Bias (V)\n\n", "{ns}\t{V}", {}),
    (
        "# Column 1:\n# name: Bias\n# unit: V\n# Column 2:\n# name: T\n# unit: K\n# Column 3:\n"
        "# name: Time\n# unit: ns\n",
        "{V} {rising} {ns}",
        {"column": "Bias"},
    ),
    ("# col 0 = t [ns]\n# col 1 = gate [mV]\n# col 2 = bias [V]\n", "{ns} 5 {V}", {"column": 3}),
    ("# 1: time (ns)\n# 2: bias (uV)\n", "{ns} {uV}", {}),
    (",Channel 1\nXInc:,2E-9\nXUnits:,second\nYInc:,1E-7\nYUnits:,Volt\nData:,\n", "{s},{V}", {}),
    ("XUnits;ns;ns\nYUnits;mV;V\nPoints;6;6\n", "{ns};5;{V_}", {"column": 3}),
    ("# x_unit = ns\n# y_unit = uV\n", "{ns} {uV}", {}),
    ("Vertical Units,CH1:mV CH2:V\nSecond,CH1,CH2\n", "{s},5,{V}", {"column": 3}),
    ("time,unit,reading,unit\n", "{ns},ns,{V},V", {}),
    ("", "{ns} ns {uV} uV", {}),
    ("t,V  # ns, uV\n# t (ns), V (uV)\n", "{ns},{uV}", {}),
    ("# Bias in V as a function of time in ns\n", "{ns} {V}", {}),
    ("# measured at 20 mK; bias in V; time in ns\n", "{ns} {V}", {}),
    ("# rise time 2 ns, T = 20 mK\nHorizontal Units,ps\nt,V (mV)\n", "{ps},{mV}", {}),
    ("index time CH1\n- ps V\n", "{n} {ps} {V}", {}),
    ("", "{side},{s},{V},{side},{s},1.5", {"column": 5}),
    ("time_ns,gate_V\n", "{ns},{V}", {}),
    ("Time (ns),voltage_V\n", "{ns},{V}", {}),
    (SEGMENTS, "{s},{V}", {}),
    (SEGMENTS, "{s},{V}", {"time_unit": "s", "scale": 1000}),
    ("Time;Ampl\n", "{s_};{V_}", {}),
    ("", "{side},{s},{V}", {}),
    ("", "{side},{s},{V}", {"column": 5}),
]
TIME_COLUMNS = [
    ("T,time_ns,V_mV\n", "{rising},{ns},{mV}", {"column": "V_mV"}),
    ("T (K);V (mV);t (ns)\n", "{rising_};{mV_};{ns}", {"column": "V"}),
    ("Temp (K),Elapsed (ns),Bias (mV)\n", "{rising},{ns},{mV}", {"column": 3}),
    ("t (ns),tau (ns),V (mV)\n", "{ns},{rising},{mV}", {"column": "V"}),
    ("t (ns),A (mV),t_rise (ns),B (mV)\n", "{ns},5,3,{mV}", {"column": "B"}),
    ("t (s),t (ns),V (mV)\n", "{s},{ns},{mV}", {}),
    ("t1 (ns),V1 (mV),t2 (ns),V2 (mV)\n", "{rising},5,{ns},{mV}", {"column": "V2"}),
    ("t1 (ns),t2 (ns),V1 (mV),V2 (mV)\n", "{ns},{rising},{mV},5", {"column": "V1"}),
    ("A (mV),Time (ns),B (mV),Time (ns)\n", "5,{rising},{mV},{ns}", {"column": "B"}),
    ("Time\tA\t\tTime\tB\nus\tV\t\tns\tmV\n", "{rising}\t5\t\t{ns}\t{mV}", {"column": 5}),
    ("X1,Y1,X2,Y2\n", "{rising},5,{ps},{mV}", {"column": "Y2"}),
    ("bias (uV) t (ps)\n", "{uV},{ps}", {"column": "bias"}),
    ("Date,t (ns),V (mV)\n", "2026-03-12 14:02:1{n},{ns},{mV}", {}),
]
EMPTY_AND_TEXT_CELLS = [
    ("t (ns),CH1 (mV),CH2 (mV),CH3 (mV)\n", "{ns},,{mV},9", {"column": 3}),
    ("t (ns)\tCH1 (V)\tCH2 (mV)\tCH3 (V)\n", "{ns}\t\t{mV}\t9", {"column": 3}),
    (";t (ns);A (mV);B (mV)\n", ";{ns};{mV_};9", {"column": 3}),
    ("", "{ns},,{mV},9", {"column": 3, "time_unit": "ns", "unit": "mV"}),
    ("", "{ns}\t\t{mV}\t9", {"column": 3, "time_unit": "ns", "unit": "mV"}),
    ("t (ns)\tA (V)\tB (mV)\n", "\t{ns}\t\t9\t\t{mV}", {"column": 3}),
    ("# index, Vg (V), t (ns), U (uV), CH4 (mV)\n", "{n}, 4, {ns}, {uV}, ", {"column": 4}),
    ("# Column 1: t (ns)\n# Column 2: A (mV)\n# Column 3: B (V)\n", "{ns}\t\t{V}", {}),
    ("t (ns),state,A (mV),B (mV)\n", "{ns},on,{mV},9", {"column": 3}),
    ("t (ns),A (mV),B (mV)\n", "{ns},NaN,{mV}", {"column": 3}),
    ("time (ns)\tbias (mV)\tremarks\n", "{ns}\t{mV}\tchecked", {}),
    ("time (ns)\tbias (mV)\tBemerkung\n", "{ns}\t{mV_}\t{remark}", {}),
    ("time (ns),bias (mV),note\n", '{ns},{mV},"{remark}"', {}),
    ("remark,t (ns),V (mV)\n", '"{remark}",{ns},{mV}', {}),
    ("t/ns V/mV note\n", "{ns} {mV} {remark}", {}),
]
NO_TIMES = [
    (LABVIEW, "\t{rising}\t{V}", {"column": 2}),
    (LABVIEW, "\t{rising_}\t{V_}", {"column": "B"}),
    (LABVIEW.replace("\t", ","), ",{rising},{V}", {"column": 2}),
    ("CH1V,t0 =0.000000e+00, tInc = 2.000000e-09,\n", "{V},,", {}),
    ("CH1V,t0 =0.000000e+00, tInc = 2.000000e-09,\n", "{V},,", {"step": "2 ns"}),
    ("CH1V,CH2V,t0 = 0s, tInc = 2e-09\n", "{rising},{V},,", {"column": "CH2"}),
    ("# dt = 2 ns\n# bias in V\n", "{V}", {}),
    ("SampleRate = 500 MHz\nUnit = V\n", "{V}", {}),
    ("# dt = 2 ns, bias in V\n", "{V}", {}),
    (LABVIEW, "\t{n}\t{V}", {"column": "B"}),
    (GENERATOR.replace("short", "float"), "{V}", {}),
    ("# t0=0 dt=2e-9\nV (mV)\n", "{mV}", {}),
    ("Sampling rate: 500 MS/s\nU [mV]\n", "{padded_mV_}", {}),
    ("Sample rate (GHz);0,5\nA (V);B (mV)\n", "{rising_};{mV_}", {"column": "B"}),
    ("Sample Interval,2,ns\nVertical Units,uV\nX,CH1\n", "{n},{uV}", {}),
    ("U [mV]\n", "{padded_mV_}", {"step": "2 ns"}),
    ("U [mV]\n", "{mV_}", {"step": "2 ns", "column": 1}),
    ("", "{padded_mV_}", {"step": "2 ns", "unit": "mV"}),
    (GENERATOR, "{code}", {}),
    (GENERATOR, "{signed_code}", {}),
    (GENERATOR, "{code}", {"step": "2 ns", "unit": "V"}),
    (GENERATOR, "{code}", {"step": "2 ns", "unit": "V", "scale": 0.00075 / 32766}),
    (GENERATOR.replace("0.00075", "7.5 mV"), "{code}", {"scale": 0.1}),
    ("XINCR 2E-9\nYMULT 1E-6\nYOFF 0\nYZERO 0\nYUNIT V\n", "{uV}", {}),
]
THOUSANDS = [
    ("t (ps);U (mV)\n", "{spaced_ps};{mV_}", {}),
    ("t (ps);U (mV)\n", "{grouped_ps},00;{mV_}", {}),
]


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [*STATED_UNITS, *TIME_COLUMNS, *EMPTY_AND_TEXT_CELLS, *NO_TIMES, *THOUSANDS],
)
def test_a_layout_gives_the_pulse_with_no_warning(tmp_path, header, row, keys):
    rows, _, warning = read(tmp_path, written(header, row), **keys)
    # One code of a 16-bit converter is 1.2e-5 meV here.
    assert rows == pytest.approx(PULSE, rel=1e-9, abs=1.2e-5 * ("signed_code" in row))
    assert warning == ""


@pytest.mark.parametrize("padding", ["--\t--\n--\t--\n", "NaN\tNaN\n", "#N/A\t#N/A\n", "\t\n"])
def test_padding_below_the_rows_is_skipped(tmp_path, padding):
    text = written("Time\tBias\nns\tmV\n", "{ns}\t{mV}", padding)
    assert read(tmp_path, text)[0] == pytest.approx(PULSE)


@pytest.mark.parametrize("padding", ["", "--"])
def test_a_pair_of_columns_may_end_before_the_others(tmp_path, padding):
    header = "t1 (ns),V1 (mV),t2 (ns),V2 (mV)\n"
    footer = "".join(f"{padding},{padding},{t},5\n" for t in (7, 8, 9))
    text = written(header, "{ns},{mV},{rising},5", footer)
    assert read(tmp_path, text, column="V1")[0] == pytest.approx(PULSE)
    assert len(read(tmp_path, text, column="V2")[0]) == 9


# Each entry holds a file, the keys tried first, the message, and the keys that it advises.
DOUBTS = [
    ("t (ps);U (µV)\n", "{grouped_ps};{uV}", {}, "decimal_mark", {"decimal_mark": ","}),
    ("t (ps)\tU (µV)\n", "{grouped_ps}\t{uV}", {}, "decimal_mark", {"decimal_mark": ","}),
    ("t (ps);U (mV)\n", "{grouped_ps};{mV_}", {}, 'decimal_mark = ","', {"decimal_mark": ","}),
    ("t (ps),U (mV)\n", '"{grouped_ps_}",{mV}', {}, 'decimal_mark = "."', {"decimal_mark": "."}),
    ("t (ns),delta_V\n", "{ns},{mV}", {}, "part of the name. Set unit", {"unit": "mV"}),
    ("t_ns;Delta V\n", "{ns};{V}", {}, "part of the name. Set unit", {"unit": "V"}),
    ("Time (ns),CH1\n", "{ns},{V}", {}, 'no unit.*unit = "V"', {"unit": "V"}),
    ("TIME,CH1\n", "{s},{V}", {}, "time_unit.*unit too", {"time_unit": "s", "unit": "V"}),
    ("# The values are in V\nt (ns),A\n", "{ns},{V}", {}, "mentions 'V'.*unit", {"unit": "V"}),
    ("U [mV]\n", "{padded_mV_}", {}, "as step", {"step": "2 ns"}),
    ("A (V),B (mV)\n", "5,{mV}", {"column": "B"}, "as step", {"step": "2 ns"}),
    ("# dt = 2\nV (mV)\n", "{mV}", {}, "as step", {"step": "2 ns"}),
    ("U [mV]\n", "{mV_}", {"step": "2 ns", "column": 2}, "columns 1 to 1", {"column": 1}),
    ("t (ns),A (mV),B (mV)\n", "{ns},,{mV}", {"column": 2}, "no samples.*3 'B", {"column": 3}),
    ("t (ns),V (V),V (mV)\n", "{ns},5,{mV}", {"column": "V"}, "2 and 3", {"column": 3}),
    (";V (mV);t (ns)\n", ";{mV};{ns}", {}, "time_column = 3", {"time_column": 3}),
    (
        "time (s),t (ns),V (mV)\n",
        "{rising},{ns},{mV}",
        {},
        "1 .* or 2 .*set time_column",
        {"time_column": 2},
    ),
    ("delay,T,V\n", "{ps},{rising},{mV}", {"column": 3}, "time_column", {"time_column": 1}),
    (
        "Sampling Period,2e-9\nVertical Units,V\nVertical Scale,2.5e-5\nWaveform Data,\n",
        "{uV},",
        {},
        "codes.*unit.*scale",
        {"unit": "V", "scale": 1e-6},
    ),
    (
        GENERATOR.replace("Level:0\n", "Level:-0.00075\n"),
        "{uV}",
        {},
        "codes.*unit.*scale",
        {"unit": "V", "scale": 1e-6},
    ),
]


@pytest.mark.parametrize(("header", "row", "keys", "message", "advice"), DOUBTS)
def test_following_the_advice_gives_the_pulse(tmp_path, header, row, keys, message, advice):
    text = written(header, row)
    with pytest.raises(dyn.InputError, match=message):
        read(tmp_path, text, **keys)
    rows, _, warning = read(tmp_path, text, **keys | advice)
    assert rows == pytest.approx(PULSE)
    assert warning == ""


@pytest.mark.parametrize(
    ("header", "row", "keys", "message", "advice"),
    [
        ("t (ns),bias\n", "{ns},{mV}", {}, "no unit for its values", {"unit": "mV"}),
        ("t,V (mV)\n", "{ps},{mV}", {}, "no unit for its times", {"time_unit": "ps"}),
        ("Zeit Gate voltage_V\n", "{ps};{mV}", {}, "mentions 'V'", {"unit": "mV"}),
        ("t (ns),gate_V\n", "{ns},{V}", {}, "part of the name", {"unit": "V"}),
        ("# uV\nt,V\n", "{ps},{mV}", {}, "mentions 'uV'", {"unit": "mV"}),
        ("Vertical Units,V\nt (ns),A (mV)\n", "{ns},{mV}", {}, "both mV and V", {"unit": "mV"}),
        ("", "{ps} 5 {rising} {mV}", {"column": 4}, "column 1 or 3", {"time_column": 1}),
    ],
)
def test_a_likely_reading_is_kept_with_a_warning(tmp_path, header, row, keys, message, advice):
    text = written(header, row)
    rows, note, warning = read(tmp_path, text, **keys)
    assert rows == pytest.approx(PULSE)
    assert re.search(message, warning) and re.search(message, note)
    assert read(tmp_path, text, **keys | advice)[2] == ""


def test_commas_in_a_bare_column_are_questioned(tmp_path):
    text = "1,5\n1,5\n2,5\n"
    with pytest.raises(dyn.InputError, match="one number or two"):
        read(tmp_path, text, step=1)
    assert read(tmp_path, text, step=1, decimal_mark=",")[0][:, 1].tolist() == [1.5, 1.5, 2.5]
    assert read(tmp_path, text, step=1, decimal_mark=".", column=1)[0][:, 1].tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t (ns),V (mV)\n0,0,0,0\n1,5,0,25\n", {"column": 2}, "4 columns, but 2 names"),
        ("t (ns),V (mV)\n0,0\n1,0,25\n2,0\n", {"column": 2}, "line 3.*decimal marks"),
        ("t,0,1,2\nV,0,5,0\n", {"column": 3}, "Transpose"),
        ("t,V\n0,0\n1,1\nt,V\n2,0\n3,1\n", {}, "line 4.*only one table"),
        ("t,A,B\n0,0,1\n1,,1\n2,0,1\n", {"column": "A"}, "line 3: column 2 is empty"),
        ("t,A,B\n0,0,1\n1,0,1\n2,,1\n", {"column": "A"}, "line 4: column 2 is empty"),
        ("t A B\n0 0 1\n1 1\n2 0 1\n", {"column": "A"}, "line 3"),
        ("t,V\n0,0,mV\n1,1,V\n", {}, "'mV or V'"),
        ("t,V\n0,\n1,\n", {"step": 1}, "Add a column of values"),
        ("t,V,I\n0,0mV,1\n1,5mV,2\n", {}, "Choose the values"),
        ("t,V,note\n0,,ok\n1,1,ok\n2,0,ok\n", {}, "line 2: column 2 is empty"),
        ("V\nnan\n1\n2\n", {"step": 1}, "line 2"),
        ("Record Length,3,,O,0\n,,,1,1\n,,,2,0\n", {}, "line 1"),
        ("0;1.5\n1;2.5\n", {"decimal_mark": ","}, "line 1.*one decimal mark"),
        ("0;1.5\n1;2.5\n", {"decimal_mark": "comma"}, "decimal_mark must be"),
    ],
)
def test_a_table_that_no_key_can_mend_is_refused(tmp_path, text, keys, message):
    with pytest.raises(dyn.InputError, match=message):
        read(tmp_path, text, **keys)


def test_the_note_gives_the_columns_the_duration_and_the_range(tmp_path):
    text = "t (s),A (V),B (V)\n-1e-9,1,-2e-4\n6e-9,1,5e-4\n"
    assert read(tmp_path, text, column="B", scale=0.1)[1] == (
        "bias: t.csv was read with times in s and values in V. The values are column 3 'B (V)', "
        "and the times column 1 't (s)'. It lasts 7 ns (from -1 to 6 ns), and its values range "
        "from -200 to 500 µV, before scale."
    )


LABELS = ["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{} in {}", "unit row", "numbered", "sentence"]
OTHER_COLUMNS = [
    ("T", "K", "rising"),
    ("Vg", "V", "rising"),
    ("tau", "us", "rising"),
    ("index", "", "n"),
    ("CH4", "mV", ""),
    ("state", "", "on"),
]


@st.composite
def layouts(draw):
    """Draw a file that holds the pulse and states its units, with the keys to choose it."""
    time_unit = draw(st.sampled_from(["s", "ns", "ps"]))
    unit = draw(st.sampled_from(["V", "mV", "uV"]))
    time = (draw(st.sampled_from(["t", "Time", "Zeit"])), time_unit, time_unit)
    value = (draw(st.sampled_from(["Vsd", "bias", "CH1", "U"])), unit, unit)
    others = draw(st.lists(st.sampled_from(OTHER_COLUMNS), max_size=3, unique=True))
    columns = draw(st.permutations([time, value, *others]))
    separator, mark = draw(
        st.sampled_from([(",", ""), (";", "_"), ("\t", ""), ("\t", "_"), (" ", ""), (", ", "")])
    )
    if separator == " ":
        columns = [column for column in columns if column[2]]
    style = draw(st.sampled_from(LABELS))
    names = separator.join(name for name, _, _ in columns)
    if style == "unit row":
        header = f"{names}\n{separator.join(unit or '-' for _, unit, _ in columns)}\n"
    elif style == "numbered":
        header = "".join(f"# Column {n}: {x[0]} ({x[1]})\n" for n, x in enumerate(columns, 1))
    elif style == "sentence":
        header = f"# {time[0]} in {time_unit}, {value[0]} in {unit}, cooled to 20 mK\n{names}\n"
    else:
        labels = [style.format(name, unit) if unit else name for name, unit, _ in columns]
        header = draw(st.sampled_from(["", "# "]))
        header += draw(st.sampled_from([separator, separator, " ", ", "])).join(labels) + "\n"
    title = draw(st.sampled_from(["", "Run 12 of sample B\n\n", "Points,6\nDate,2026-03-12\n"]))
    cells = [x if x in ("", "on") else f"{{{x}{mark}}}" for _, _, x in columns]
    keys = draw(st.sampled_from([{}, {"column": value[0]}, {"column": columns.index(value) + 1}]))
    return written(title + header, separator.join(cells)), keys


@settings(max_examples=300)
@given(layouts())
def test_any_layout_gives_the_pulse_or_a_refusal(tmp_path, layout):
    text, keys = layout
    try:
        rows = read(tmp_path, text, **keys)[0]
    except dyn.InputError as error:
        assert "t.csv" in str(error)
    else:
        assert rows == pytest.approx(PULSE)
