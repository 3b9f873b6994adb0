"""Draw the power and efficiency of the built-in heat engine against its bias, by each method."""

from importlib.resources import files

import numpy as np
from drawing import line_style, main
from matplotlib.figure import Figure

import dynamics as dyn

METHODS = ["markov", "born", "scba", "heom2", "converged"]
BIAS = np.linspace(0, -0.34, 35)


def draw(figure: Figure) -> None:
    """Draw the power on the left, and the efficiency as a share of Carnot's on the right."""
    engine = dyn.read_run_file(str(files("dynamics") / "cli" / "examples" / "heat-engine.toml"))
    hot, cold = (lead.kT for lead in engine.device.leads)
    left, right = figure.subplots(1, 2, sharex=True)
    for method in METHODS:
        result = dyn.sweep(engine, {"bias.after": BIAS}, method, observe=["heat"])
        power = -BIAS * result.current["L"]  # mV · nA = pW
        left.plot(-BIAS, 1000 * power, **line_style(method))
        # SCBA has no usable heat current, and an engine that takes in power has no efficiency.
        if result.heat:
            efficiency = np.where(power >= 0, power / result.heat["L"], np.nan)
            right.plot(-BIAS, efficiency / (1 - cold / hot), **line_style(method))
    left.set(xlabel="opposing bias $-V$ (mV)", ylabel="power (fW)", ylim=(0, None))
    right.set(xlabel="opposing bias $-V$ (mV)", ylabel="efficiency / Carnot's", ylim=(0, 1))
    left.legend()


if __name__ == "__main__":
    main(draw, "heat-engine", (7, 3))
