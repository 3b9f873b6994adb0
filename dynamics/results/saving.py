"""A result as a file: tidy variables for xarray, and beside them all that `load` needs."""

import json
import tomllib
from collections.abc import Sequence
from importlib.metadata import version

import tomli_w

from dynamics.files.netcdf import dataset_bytes
from dynamics.results.encoding import Encoder
from dynamics.results.tabulated import Tabulated
from dynamics.results.tidy import tidy_dataset
from dynamics.version import __version__


def netcdf_bytes(results: Sequence[Tabulated], summary: str, comparison: bool) -> bytes:
    encoder = Encoder()
    nodes = [
        encoder.encode(result, skip=tuple(result.COLUMNS)) | {"columns": result._quantities()}
        for result in results
    ]
    documents = [tomllib.loads(result.input) for result in results]
    run = documents[0]["run"]
    run["methods"] = [result.method for result in results]
    if len({result.tolerance for result in results}) > 1:
        run.pop("tolerance", None)  # each method had its own default
    for document in documents[1:]:
        # Not every method records these.
        run |= {key: x for key, x in document["run"].items() if key == "max_tier"}
        if observed := document["run"].get("observe"):
            run["observe"] = list(dict.fromkeys([*run.get("observe", []), *observed]))
    versions = results[0].versions or {
        "scba-dynamics": __version__,
        **{name: version(name) for name in ("numpy", "scipy", "qutip", "xarray")},
    }
    dataset = tidy_dataset(results)
    for name in ("floats", "integers"):
        dataset[f"detail_{name}"] = (f"detail_{name}_index", encoder.pool(name))
    dataset.attrs = {
        "kind": results[0].KIND,
        "versions": json.dumps(versions),
        "input": tomli_w.dumps(documents[0]),
        "summary": summary,
        "manifest": json.dumps({"comparison": comparison, "results": nodes}, allow_nan=False),
    }
    return dataset_bytes(dataset)
