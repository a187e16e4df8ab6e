"""The self-test's plot: the parameters that calibration recovers from held-out runs, against their true values."""

import numpy as np

from torchfgp._checks import as_numpy
from torchfgp.analysis.plots.canvas import BLUE, INK, RED, Target, few_ticks, legend, panels, plain, require_result
from torchfgp.calibration.recovery import SelfTest
from torchfgp.errors import InputError


def plot_self_test(result: SelfTest, *, axes: Target = None) -> np.ndarray:
    """Each parameter's estimates and intervals against the truth. Those that miss it are red.

    A parameter that the measurements determine follows the diagonal; one that they do not stays level.

    Args:
        result: From `self_test`.
        axes: One axes for each parameter, a figure, or None for a new pyplot figure.

    Returns:
        The axes (P,).

    Example:
        >>> plot_self_test(self_test(emulator, sd=0.05))
    """
    require_result(result, SelfTest, "result", "self_test")
    if not result.names:
        raise InputError("this self-test has no parameter with numbers for values, so there is nothing to draw")
    axes = panels(axes, len(result.names), 3, 2.5)
    parts = np.stack([as_numpy(part) for part in (result.truth, result.estimate, result.low, result.high)])
    for column, (ax, name) in enumerate(zip(axes, result.names, strict=True)):
        truth, estimate, low, high = parts[..., column]
        holds = (low <= truth) & (truth <= high)
        for chosen, color, label in ((holds, BLUE, "holds the truth"), (~holds, RED, "misses it")):
            ax.vlines(truth[chosen], low[chosen], high[chosen], color=color, alpha=0.4, linewidth=0.9)
            ax.plot(truth[chosen], estimate[chosen], "o", color=color, markersize=2.5, label=label)
        if len(truth):
            ends = truth.min(), truth.max()
            ax.plot(ends, ends, color=INK, linewidth=0.6)
        heading = f"{100 * result.level:.4g}% intervals hold {float(result.coverage[column]):.0%}"
        ax.set_title(heading, loc="left", fontsize="small")
        ax.set_xlabel(f"true {plain(name)}", fontsize="small")
        ax.set_ylabel("recovered", fontsize="small")
        few_ticks(ax)
    legend(axes[0], fontsize="x-small", loc="upper left")
    return axes
