"""Results of `fit_model`, as datasets."""

import json

import numpy as np
from xarray import Dataset

from pfp_jax.analysis._model_fit import LEVELS, ModelFit
from pfp_jax.analysis._parameters import labels
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._results import Record


def write_model_fit(fit: ModelFit) -> Dataset:
    try:
        quantiles = fit.quantiles
    except (ConvergenceError, ValueError):  # paths that explode must not cost the estimates
        quantiles = np.full((len(LEVELS), 2, fit.states.shape[1]), np.nan)
    variables = {
        "estimate": ("parameter", fit.estimates),
        "standard_error": ("parameter", np.sqrt(np.diagonal(fit.covariance))),
        "covariance": (("parameter", "other_parameter"), fit.covariance),
        "log_likelihood": ((), fit.log_likelihood),
        "times": ("sample", fit.times),
        "records": ("sample", fit.records),
        "states": (("sample", "axis"), fit.states),
        "residuals": (("sample", "axis"), fit.residuals),
        "quantiles": (("level", "t", "axis"), quantiles),
    }
    coords = {"level": list(LEVELS), "t": np.linspace(0, fit.period, quantiles.shape[1])}
    layout = json.dumps({"shapes": fit.shapes, "labels": labels(fit.shapes)})
    return Dataset(variables, coords, {"period": fit.period, "layout": layout})


def read_model_fit(dataset: Dataset, *, settings: Record, diagnostics: Record) -> ModelFit:
    shapes = json.loads(dataset.attrs["layout"])["shapes"]
    return ModelFit(
        shapes=tuple((name, tuple(shape)) for name, shape in shapes),
        estimates=dataset["estimate"].values,
        covariance=dataset["covariance"].values,
        log_likelihood=float(dataset["log_likelihood"]),
        period=float(dataset.attrs["period"]),
        times=dataset["times"].values,
        states=dataset["states"].values,
        records=dataset["records"].values,
        residuals=dataset["residuals"].values,
        settings=settings,
        diagnostics=diagnostics,
        _stored_quantiles=dataset["quantiles"].values,
    )
