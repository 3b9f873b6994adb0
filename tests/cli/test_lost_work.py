"""Whatever goes wrong around a computation, its result is kept."""

import errno
import io
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest

import dynamics as dyn
from dynamics.plots import figures
from dynamics.progress import Progress
from dynamics.results.comparison import solve_each
from models import resonant_level
from tests.cli.running import COMMAND, contents
from tests.support import CASES, distance, table

pytestmark = pytest.mark.slow

WRITTEN = ["result.nc", "traces.csv", "traces.png"]
BORN = ("--set", "run.methods=['born']")


def test_a_reader_that_has_left_is_no_failure(warm, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-c", COMMAND, "run", warm, *BORN, "--out", tmp_path]
    with os.fdopen(writing, "wb") as pipe:
        status = subprocess.run(command, stdout=pipe, stderr=pipe).returncode
    assert (status, sorted(contents(tmp_path))) == (0, WRITTEN)


def test_a_console_without_greek_gets_it_spelled_out(scba, warm, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert scba("run", warm, *BORN, "--out", "out")[0] == 0
    assert b"eigenvalue of rho" in console.buffer.getvalue()


def test_a_style_that_cannot_be_drawn_gives_way_with_a_warning(scba, warm):
    with mpl.rc_context({"text.usetex": True, "text.latex.preamble": r"\usepackage{absent}"}):
        status, _, err = scba("run", warm, *BORN, "--out", "out")
    assert (status, sorted(contents("out"))) == (0, WRITTEN)
    assert "Your Matplotlib settings fail" in err


def test_the_numbers_are_on_the_disk_before_the_picture(scba, warm, monkeypatch):
    scba("run", warm, *BORN, "--out", "out")
    monkeypatch.setattr(figures, "image_bytes", lambda *_: 1 / 0)
    status, out, err = scba("run", warm, "--out", "out", "--force")
    assert (status, sorted(contents("out"))) == (1, WRITTEN[:2])
    assert "scba" in dyn.load("out") and "largest deviation" in out
    assert "could not be drawn" in err and "space" not in err


def test_a_full_disk_leaves_the_earlier_result(scba, warm, monkeypatch):
    scba("run", warm, *BORN, "--out", "out")
    before, synced = contents("out"), []

    def fsync(descriptor):
        synced.append(descriptor)
        if len(synced) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    status, _, err = scba("run", warm, "--out", "out", "--set", "bias.after=1", "--force")
    assert (status, "Free space" in err, contents("out")) == (1, True, before)


@pytest.mark.parametrize("own", [[], ["traces.csv", "traces.png"]])
def test_force_removes_our_earlier_files_and_no_others(scba, warm, own):
    scba("run", warm, *BORN, "--out", "out")
    for name in (own := [*own, "notes.txt", "spectrum.csv"]):
        Path("out", name).write_text("the user's own")
    assert scba("sweep", warm, *BORN, "--over", "bias=1,2", "--out", "out", "--force")[0] == 0
    assert set(contents("out")) == {*own, "result.nc", "sweep.csv", "sweep.png"}


class Job:
    def __init__(self, outcome):
        self.outcome = outcome

    def solve(self):
        if isinstance(self.outcome, BaseException):
            raise self.outcome
        return self.outcome


@pytest.mark.parametrize("trouble", [MemoryError(), dyn.InputError("It needs 90 GiB of memory.")])
def test_a_method_without_memory_costs_no_other(trouble):
    state = dyn.steady_state(resonant_level(0, 1, 1), "born")
    jobs = {"born": Job(state), "heom4": Job(trouble), "scba": Job(replace(state, method="scba"))}
    with pytest.raises(dyn.ConvergenceError, match=r"'heom4'.*memory") as caught:
        solve_each(jobs)
    assert list(caught.value.partial) == ["born", "scba"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_keeps_what_was_computed(tmp_path):
    endless = ("--set", "run.t_max=1e5", "--set", "run.points=100001")
    arguments = ["run", CASES / "ring-driven.toml", "--out", tmp_path, *endless]
    with subprocess.Popen(
        [sys.executable, "-c", COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stderr.read(1)  # the progress bar has appeared
        process.send_signal(signal.SIGTERM)
        _, err = process.communicate()
    assert (process.returncode, b"Traceback" in err) == (130, False)
    assert sorted(contents(tmp_path)) == WRITTEN
    expected = table(CASES / "ring-driven.csv")["born"]["I_L"][:5:4]
    assert dyn.load(tmp_path)["born"].current["L"][:2] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("reached", [{"born": 25, "scba": 9}, {"born": 13}, {"scba": 5, "born": 9}])
def test_methods_go_on_from_wherever_each_had_stopped(scba, warm, reached):
    file = dyn.read_run_file(warm)
    runs = [dyn.evolve(file.device, file.times[:n], method) for method, n in reached.items()]
    dyn.Comparison(runs).save("stopped.nc")
    assert scba("run", warm, "--continue-from", "stopped.nc", "--out", "rest")[0] == 0
    found = dyn.load("rest")
    for method, expected in table(CASES / "anderson-warm.csv").items():
        first = (reached.get(method, 1) - 1) % 24
        assert np.array_equal(found[method].times, file.times[first:])
        assert found[method].current["L"] == pytest.approx(expected["I_L"][first:], abs=3e-5)


@contextmanager
def interrupting(monkeypatch, label, fraction):
    """Press Ctrl-C once the progress bar shows that much; gives the labels that it has shown."""
    labels = []

    def interrupt(_, shown, done):
        labels.append(shown)
        if label in shown and done > fraction:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "__call__", interrupt)
        yield labels


RAMP = ("--set", "bias={shape='ramp', before=0, after=3, duration=6}")


@pytest.mark.parametrize("stops", [["scba, grid 1"], ["scba, grid 2"], ["born, grid 1", "scba"]])
def test_an_interrupted_run_is_completed_to_one_whole_trace(scba, warm, monkeypatch, stops):
    run, earlier = ("run", warm, *RAMP, "--set", "run.observe=['charge']"), ()
    for number, label in enumerate(stops):
        folder = f"first{number}"
        with interrupting(monkeypatch, label, 0.3):
            assert scba(*run, *earlier, "--out", folder)[0] == 130
        assert "interrupted" in Path(folder, "traces.csv").read_text().splitlines()[-1]
        earlier = ("--continue-from", folder)
    with interrupting(monkeypatch, "", 2) as labels:
        assert scba(*run, *earlier, "--out", folder, "--force")[0] == 0
    assert not any("born" in label for label in labels)
    assert "interrupted" not in Path(folder, "traces.csv").read_text()
    assert scba(*run, "--out", "whole")[0] == 0
    for method, whole in dyn.load("whole").items():
        found = dyn.load(folder)[method]
        assert np.array_equal(found.times, whole.times) and found.error <= found.tolerance
        assert distance(found, whole) < 1e-4
        assert found.charge["L"] == pytest.approx(whole.charge["L"], abs=1e-4)


def test_an_interrupted_converged_goes_on_refining(scba, warm, monkeypatch):
    run = ("run", warm, "--set", "run.methods=['converged']", "--set", "run.tolerance=1e-3")
    with interrupting(monkeypatch, "error", 0) as before:
        assert scba(*run, "--out", "first")[0] == 130
    with interrupting(monkeypatch, "", 2) as after:
        assert scba(*run, "--continue-from", "first", "--out", "rest")[0] == 0
    assert scba(*run, "--out", "whole")[0] == 0
    assert set(before) & set(after) == {before[-1]} != set(before)
    found, whole = (dyn.load(folder)["converged"] for folder in ("rest", "whole"))
    assert found.error <= 1e-3 and distance(found, whole) < 1e-6


def test_a_method_cannot_catch_up_on_another_devices_past(scba, warm):
    scba("run", warm, *BORN, "--set", "run.t_max=1", "--set", "bias.after=1", "--out", "first")
    status, _, err = scba("run", warm, "--continue-from", "first", "--out", "rest")
    assert (status, "cannot catch up" in err) == (2, True)
