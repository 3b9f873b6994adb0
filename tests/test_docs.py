"""Every example in the manual runs, page by page and in order."""

import re
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from distributed import LocalCluster

import dynamics as dyn
import models
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


class LocalSlurm(LocalCluster):
    def __init__(self, cores, processes, memory, walltime):
        super().__init__(
            n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1
        )

    def scale(self, n=0, jobs=0):
        return super().scale(min(n + jobs, 1))


# The gallery runs at a small size, with the scripts.
@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x) and x != "gallery.md"])
def test_examples(page, scba, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=LocalSlurm))
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code, "utf-8")
        else:
            for arguments, target in re.findall(r"\bscba ([^>\n]*)(?:> (\S+))?", code):
                status, out, err = scba(*shlex.split(arguments))
                assert status == 0, err
                if target:
                    Path(target).write_text(out, "utf-8")
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", PAGES[page].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    text = PAGES["api.md"].read_text("utf-8")
    assert [name for name in dyn.__all__ + models.__all__ if f"`{name}" not in text] == []
