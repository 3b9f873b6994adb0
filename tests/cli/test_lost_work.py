"""Whatever goes wrong around a computation, its result is kept."""

import errno
import io
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest

import dynamics as dyn
from dynamics.plots import figures
from dynamics.progress import Progress
from dynamics.results.gathering import solve_each
from models import resonant_level
from tests.cli.running import COMMAND, contents
from tests.support import CASES, table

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


def test_an_interrupted_run_is_continued_on_its_own_times(scba, warm, monkeypatch):
    def interrupt(_, label, fraction):
        if "scba" in label and fraction > 0.3:
            raise KeyboardInterrupt

    ramp = ("--set", "bias={shape='ramp', before=0, after=3, duration=6}")
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "__call__", interrupt)
        assert scba("run", warm, *ramp, "--out", "first")[0] == 130
    assert scba("run", warm, *ramp, "--continue-from", "first", "--out", "rest")[0] == 0
    assert scba("run", warm, *ramp, "--out", "whole")[0] == 0
    first, rest, whole = map(dyn.load, ("first", "rest", "whole"))
    assert 0 < first["scba"].times[-1] == rest["scba"].times[0] < 6
    for method, traces in rest.items():
        expected = whole[method].current["L"][-traces.times.size :]
        assert traces.current["L"] == pytest.approx(expected, abs=1e-4)


def test_a_method_cannot_catch_up_on_another_devices_past(scba, warm):
    scba("run", warm, *BORN, "--set", "run.t_max=1", "--set", "bias.after=1", "--out", "first")
    status, _, err = scba("run", warm, "--continue-from", "first", "--out", "rest")
    assert (status, "cannot catch up" in err) == (2, True)
