import os
import signal
import subprocess
import sys
import threading

import loky
import numpy as np
import pytest
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

import dynamics as dyn
from dynamics.limits import require_memory
from dynamics.sweeps.point import Point
from dynamics.sweeps.sweep import SweepJob, plan_sweep
from models import anderson, resonant_level
from tests.support import ROOT, stacked, table

BIAS = [0.5, 1.0, 1.5, 2.0]


def level(energy=0.3):
    return resonant_level(energy, 0.5, 0.5, bias=dyn.Step(0, 1))


@pytest.fixture(scope="module")
def serial():
    return dyn.sweep(level(), {"bias": BIAS}, workers=1)


def test_a_grid_of_two_keys_equals_single_calls():
    over = {"sites.dot.U": [1, 3], "leads.L.kT": [0.2, 0.4, 0.8]}
    result = dyn.sweep(anderson(-1, 2, 0.5, 0.5, bias=2), over)
    alone = dyn.steady_state(anderson(-1, 3, 0.5, (0.2, 0.5), bias=2))
    assert result.current["L"].shape == (2, 3)
    assert result.current["L"][1, 0] == pytest.approx(alone.current["L"], rel=1e-12)
    assert not result.dIdV


@pytest.mark.parametrize("key", ["gates.Vg", "leads.L.bias_share", "leads.R.gamma.dot"])
def test_points_that_share_parts_equal_those_that_share_none(key):
    def device(bias, other):
        given = {"gates.Vg": 1.0, "leads.L.bias_share": 0.8, "leads.R.gamma.dot": 0.3, key: other}
        gate, share, gamma = given.values()
        leads = {
            "L": {"gamma": {"dot": 0.5}, "kT": 0.5, "mu": 0.2, "bias_share": share},
            "R": {"gamma": {"dot": gamma}, "kT": 0.5},
        }
        sites = {"dot": {"energy": 0.3, "lever_arm": {"Vg": 0.4}}}
        return dyn.site_device(sites, leads, bias=bias, gates={"Vg": gate}, units="meV")

    shared = dyn.sweep(device(0, 1), {"bias": BIAS[:2], key: [0.2, 0.9]}, "born", workers=1)
    apart = dyn.sweep(device, {"bias": BIAS[:2], "other": [0.2, 0.9]}, "born", workers=1)
    assert stacked(shared.current) == pytest.approx(stacked(apart.current), rel=1e-12)
    assert stacked(shared.dIdV) == pytest.approx(stacked(apart.dIdV), rel=1e-8)
    assert shared.over_units[key] == {"gates.Vg": "mV", "leads.L.bias_share": ""}.get(key, "meV")


@pytest.mark.slow
def test_whole_runs_on_local_processes():
    result = dyn.sweep(level(), {"sites.dot.energy": [0, 1]}, times=[0, 1, 2], workers=2)
    assert result.current["L"][1] == pytest.approx(dyn.evolve(level(1), [0, 1, 2]).current["L"])


def threads_of_a_plain_process():
    code = (
        "import numpy, threadpoolctl\n"
        "print(*(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    return max(map(int, output.split()), default=1)


@pytest.mark.slow
def test_workers_use_one_blas_thread_each(serial, tmp_path, monkeypatch):
    # Workers inherit the environment, which under xdist would already limit them.
    for library in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.setenv(f"{library}_NUM_THREADS", "2")
    if threads_of_a_plain_process() < 2:
        pytest.skip("BLAS has only one thread on this machine, with or without a limit.")

    def device(bias):
        # An assertion here would only mark the point as failed, so it leaves a record instead.
        threads = max(pool["num_threads"] for pool in threadpool_info())
        (tmp_path / f"{os.getpid()} {threads}").touch()
        return resonant_level(0.3, 0.5, 0.5, bias=bias)

    result = dyn.sweep(device, {"bias": BIAS}, workers=2)
    records = [tuple(map(int, path.name.split())) for path in tmp_path.iterdir()]
    assert [threads for process, threads in records if process != os.getpid()] == [1, 1]
    assert not result.failures
    assert result.dIdV["L"] == pytest.approx(serial.dIdV["L"])


@pytest.mark.slow
def test_a_point_that_kills_its_worker_fails_alone(serial):
    parent = os.getpid()

    def device(bias):
        if bias == 1.0 and os.getpid() != parent:
            os._exit(1)
        return resonant_level(0.3, 0.5, 0.5, bias=bias)

    result = dyn.sweep(device, {"bias": BIAS}, workers=2)
    assert list(result.failures) == [(1,)]
    assert "died" in result.failures[1,]
    assert np.isnan(result.current["L"][1])
    assert result.current["L"][[0, 2, 3]] == pytest.approx(serial.current["L"][[0, 2, 3]])


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as local:
        yield local


@pytest.mark.slow
def test_dask_outlives_a_worker(cluster, serial, tmp_path):
    parent, grave = os.getpid(), tmp_path / "died"

    def device(bias):
        if bias == 1.0 and os.getpid() != parent and not grave.exists():
            grave.touch()
            os._exit(1)
        return resonant_level(0.3, 0.5, 0.5, bias=bias)

    with Client(cluster) as client:
        result = dyn.sweep(device, {"bias": BIAS}, client=client)
    assert grave.exists()
    assert not result.failures
    assert stacked(result.current) == pytest.approx(stacked(serial.current))


@pytest.mark.slow
def test_the_command_uses_a_scheduler(cluster, scba, warm, monkeypatch):
    expected = dyn.sweep(warm, {"bias": [1, 2]}, workers=1).current["L"]
    monkeypatch.setattr(Point, "solve", pytest.fail)  # the workers have their own copy
    arguments = ("--over", "bias=1,2", "--out", "iv", "--scheduler", cluster.scheduler_address)
    assert scba("sweep", warm, *arguments)[0] == 0
    assert table("iv/sweep.csv")["scba"]["I_L"] == pytest.approx(expected)


def test_an_interrupted_sweep_resumes_and_never_mixes_inputs(serial, tmp_path, monkeypatch):
    solve, solved = Point.solve, []

    def counting(point, *built):
        solved.append(point.values["bias"])
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(point, *built)

    def run(device, **options):
        return dyn.sweep(device, {"bias": BIAS}, workers=1, checkpoint=tmp_path / "c", **options)

    monkeypatch.setattr(Point, "solve", counting)
    with pytest.raises(KeyboardInterrupt):
        run(level())
    assert (run(level()).dIdV["L"] == serial.dIdV["L"]).all()
    assert solved[3:] == BIAS[2:]
    run(level(0.31))
    run(level(), tolerance=1e-5)
    assert solved[5:] == BIAS * 2
    dyn.sweep(level(), {"bias": [7, *BIAS]}, workers=1, checkpoint=tmp_path / "c")
    assert solved[13:] == [7]


def test_a_swept_value_may_be_named_t(tmp_path):
    result = dyn.sweep(lambda t: level(t), {"t": [0, 1]}, "born", [0, 1, 2])
    alone = dyn.evolve(level(1), [0, 1, 2], "born").current["L"]
    result.save(tmp_path / "result.nc")
    assert dyn.load(tmp_path).current["L"][1] == pytest.approx(alone)
    assert result.to_xarray().current.sel(lead="L", t_=1).values[0] == pytest.approx(alone)
    assert len(result.plot(Figure().subplots()).axes[0].lines) == 2


def test_cumulants_come_beside_the_conductance(serial, tmp_path):
    dyn.sweep(level(), {"bias": BIAS}, cumulants=3, workers=1).save(tmp_path / "result.nc")
    result, alone = dyn.load(tmp_path), dyn.cumulants(resonant_level(0.3, 0.5, 0.5, bias=BIAS[2]))
    assert result.cumulants["L"][2] == pytest.approx(alone["L"])
    assert result.fano["R"][2] == pytest.approx(alone.fano["R"])
    assert result.dIdV["L"] == pytest.approx(serial.dIdV["L"])
    assert result.errors.shape == (4,) and result.errors.max() == result.error


def test_a_function_that_cannot_be_pickled_is_called_that():
    lock = threading.Lock()

    def device(bias):
        with lock:
            return resonant_level(0.3, 0.5, 0.5, bias=bias)

    with pytest.raises(dyn.InputError, match=r"cannot be pickled.*lock.*workers=1"):
        dyn.sweep(device, {"bias": BIAS}, workers=2)


def test_the_memory_is_shared_between_the_workers(monkeypatch):
    def job(point, device, options):
        require_memory(2**30, "This point", "Use a smaller one.")

    monkeypatch.setattr(Point, "job", job)
    monkeypatch.setattr(loky, "cpu_count", lambda: 16)
    monkeypatch.setenv("SCBA_MEMORY_GIB", "3.5")
    sweep = SweepJob(plan_sweep(level(), None, False, None), {"bias": range(20)}, ["born"], None)
    assert sweep._workers_that_fit() == 3
    with pytest.raises(dyn.InputError, match=r"each of 4 workers.*fewer workers"):
        sweep.solve(4, None, False)


BUSY = """
import os, signal, time
import dynamics as dyn
from models import resonant_level

parent = os.getpid()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

def device(energy):
    if os.getpid() != parent and energy == 1:
        print("busy", flush=True)
        time.sleep(600)
    return resonant_level(energy, 0.5, 0.5)

dyn.sweep(device, {"energy": [0, 1]}, "born", workers=2)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_workers_end_with_their_parent_and_need_no_tools(stop):
    script = "import sys; sys.modules['psutil'] = None" + BUSY
    options = {"stdout": subprocess.PIPE, "env": os.environ | {"PATH": ""}, "cwd": ROOT}
    with subprocess.Popen([sys.executable, "-c", script], **options) as parent:
        assert parent.stdout.readline() == b"busy\n"
        parent.send_signal(getattr(signal, stop))
        parent.communicate(timeout=120)  # the workers hold the pipe open while they live
    assert parent.returncode == -getattr(signal, stop)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"sites.dot.enrgy": [1]}, "did you mean"),
        ({"leads.L.kT": [1, -1, 2]}, r"At leads\.L\.kT = -1"),
        ({"bias.before": [1, 2]}, "no effect"),
        ({"bias": np.arange(600), "leads.L.kT": np.arange(600)}, "limit"),
        ({}, "one or two"),
    ],
)
def test_bad_sweeps_are_refused_before_computing(over, message, monkeypatch):
    monkeypatch.setattr(Point, "solve", pytest.fail)
    with pytest.raises(dyn.InputError, match=message):
        dyn.sweep(level(), over, workers=1)
