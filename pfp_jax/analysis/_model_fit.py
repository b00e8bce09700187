"""The result of `fit_model`."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pfp_jax.analysis._parameters import Shapes, by_name, labels
from pfp_jax.core._errors import quietly
from pfp_jax.core._results import STATIC, Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._paths import sample_paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""Of the model's quantiles."""
_PHASES, _PATHS = 49, 4096
"""With so many paths an outer quantile is right to a twentieth of a deviation."""
_MOST_PERIODS = 40


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Result):
    """The maximum of a likelihood, as `fit_model` finds it.

    Attributes:
        estimates: all the `parameters` in one vector, in the order of `guess`, with arrays
            flattened.
        covariance: of the estimates.
        shapes: each parameter's name and shape.
        log_likelihood: at the maximum, given each record's first state.
        period: the fitted model's.
        times, states: the samples that were used, by record and then by time.
        records: the number of the record that each belongs to.
        residuals: for each sample and coordinate, the probability that the model gave to a lower
            value, from the sample before. They are uniform if the model is right. The first sample
            of a record has NaN.
        settings: the `method`, `level` and `jumps` of the likelihood, to hand to `log_likelihood`.
        diagnostics: the checks of the residuals, and any `"warnings"`.

    Examples:
        >>> def model(noise):
        ...     return pfp.models.linear(-1.0, 0.0, noise)  # dX = −X dt + noise dW
        >>> times = 10.0 * np.arange(41)  # so far apart that each state is N(0, noise²/2)
        >>> fit = pfp.fit_model(model, {"noise": 1.0}, times, np.resize([0, 1, -1, 2], 41))
        >>> print(f"{fit.log_likelihood:.1f} {fit.aic:.1f}")  # the first is −20 log 3πe
        -64.9 131.7
    """

    shapes: Shapes = field(metadata=STATIC)
    estimates: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    log_likelihood: float
    period: float
    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples dim"]
    records: Int[np.ndarray, " samples"]
    residuals: Float[np.ndarray, "samples dim"]
    settings: Record
    diagnostics: Record
    _model: Any = field(default=None, metadata=STATIC)
    _stored_quantiles: Float[np.ndarray, "levels phases dim"] | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimates, as a dict like `guess`."""
        return by_name(self.shapes, np.asarray(self.estimates))

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Infinite for a parameter that the data cannot fix, and NaN for one at a bound."""
        return by_name(self.shapes, np.sqrt(np.diagonal(self.covariance)))

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 × parameters − 2 × log-likelihood. Lower is better."""
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @functools.cached_property
    def sde(self) -> PeriodicSDE:
        """The model at the estimates."""
        if self._model is None:
            raise AttributeError(
                "A file holds no code, so a loaded fit has no `sde`. Use model(**fit.parameters)."
            )
        return self._model(**self.parameters)

    @functools.cached_property
    def quantiles(self) -> Float[np.ndarray, "levels phases dim"]:
        """The model's, at 2.5%, 25%, 50%, 75% and 97.5%, at equal steps from t = 0 to the period.

        They come from paths that start at the record's first state and run as long as it does, up
        to 40 periods. So they are those of the periodic density, if that is reached in this time.
        """
        if self._stored_quantiles is not None:
            return self._stored_quantiles
        seed = jax.numpy.array(self.settings["seed"], np.uint32)
        keys, t0 = jax.random.split(jax.random.wrap_key_data(seed)), self.times[0] % self.period
        periods = np.clip(np.ceil(np.ptp(self.times) / self.period), 1, _MOST_PERIODS)
        run = functools.partial(sample_paths, self.sde, progress=False)
        with quietly():
            dt = run(self.states[0], self.period, t0=t0, key=keys[0]).settings["dt"]
            every = int(np.ceil(self.period / (_PHASES - 1) / dt))
            dt = self.period / (_PHASES - 1) / every
            steps = round((periods * self.period - t0) / dt) + 1
            options: Any = {"t0": t0, "dt": dt, "paths": _PATHS, "save_every": steps}
            settled = run(self.states[0], steps * dt, key=keys[0], **options).states[:, 1]
            paths = run(settled, self.period, key=keys[1], dt=dt, save_every=every)
        return np.quantile(np.asarray(paths.states[:, :_PHASES], float), LEVELS, axis=0)

    def plot(self, axis: int = 0, **options: Any) -> "Figure":
        """The record's coordinate `axis` on the model's quantiles, and its residuals.

        It takes the `options` of `pfp.plot.fitted_record`.
        """
        from pfp_jax.plot import fitted_record

        return fitted_record(self, axis, **options)

    def __repr__(self) -> str:
        errors = np.sqrt(np.diagonal(self.covariance))
        rows = zip(labels(self.shapes), self.estimates, errors, strict=True)
        lines = [
            f"Fit by the {self.settings['method']} likelihood: log-likelihood "
            f"{self.log_likelihood:.2f}, AIC {self.aic:.2f}",
            *(f"  {label} = {value:.6g} ± {error:.2g}" for label, value, error in rows),
        ]
        return summary("\n".join(lines), self.diagnostics)
