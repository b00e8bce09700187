"""The picture of a fitted model."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from pfp_jax.analysis._model_fit import ModelFit
from pfp_jax.core import _checks
from pfp_jax.core._names import label_of

_INCHES = (9.6, 3.8)
_MOST_BINS, _LEAST_IN_BIN = 20, 10


def fitted_record(fit: ModelFit, axis: int = 0, *, ax: Any = None) -> Figure:
    """A record beside the model that was fitted to it.

    On the left, one coordinate is folded over the period, on the model's quantiles. On the right is
    a histogram of its one-step residuals, with the 95% band of uniform ones.

    Args:
        fit: the result of `pfp.fit_model`.
        axis: the coordinate to draw.
        ax: a pair of Matplotlib axes to draw in. By default it makes a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> def model(noise):
        ...     return pfp.models.linear(-1.0, 0.0, noise)  # dX = −X dt + noise dW
        >>> times = 10.0 * np.arange(41)  # so far apart that each state is N(0, noise²/2)
        >>> fit = pfp.fit_model(model, {"noise": 1.0}, times, np.resize([0, 1, -1, 2], 41))
        >>> print(pfp.plot.fitted_record(fit).axes[1].get_xlabel())
        one-step residual
    """
    _checks.instance("fit", fit, ModelFit, "the result of pfp.fit_model")
    _checks.choice("axis", axis, range(fit.states.shape[1]))
    if ax is None:
        ax = plt.subplots(1, 2, figsize=_INCHES, layout="constrained", width_ratios=(3, 2))[1]
    if np.shape(ax) != (2,):
        raise ValueError("`ax` must be a pair of axes, as from plt.subplots(1, 2).")
    folded, steps = ax
    lowest, low, median, high, highest = fit.quantiles[..., axis]
    t = np.linspace(0, fit.period, len(median))
    folded.fill_between(t, lowest, highest, color="C0", alpha=0.2, linewidth=0, label="95%")
    folded.fill_between(t, low, high, color="C0", alpha=0.4, linewidth=0, label="50%")
    folded.plot(t, median, color="C0", label="median")
    points = fit.times % fit.period, fit.states[:, axis]
    folded.plot(*points, "k.", markersize=2.5, alpha=0.6, label="record", clip_on=False)
    label = label_of(fit.settings, axis)
    folded.set(xlabel="$t$ within the period", ylabel=label, xlim=(0, fit.period))
    folded.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)

    residuals = fit.residuals[np.isfinite(fit.residuals[:, axis]), axis]
    bins = int(np.clip(len(residuals) // _LEAST_IN_BIN, 2, _MOST_BINS))
    steps.axhspan(
        *scipy.stats.binom.interval(0.95, len(residuals), 1 / bins),
        color="C0",
        alpha=0.2,
        linewidth=0,
    )
    steps.hist(residuals, bins, range=(0, 1), histtype="step", color="k")
    p_value = scipy.stats.kstest(residuals, "uniform").pvalue
    steps.set(xlabel="one-step residual", ylabel="samples", xlim=(0, 1))
    steps.set_title(f"test of uniformity: p = {p_value:.2g}", fontsize="medium")
    return folded.get_figure(root=True)
