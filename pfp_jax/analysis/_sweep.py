"""A function over every combination of its parameters, as a labelled dataset."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from xarray import Dataset

from pfp_jax._runtime import _backend, _hosts
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._progress import progress_bar
from pfp_jax.analysis._sweep_run import Run
from pfp_jax.analysis._sweep_table import (
    FAILED,
    MARKS,
    OK,
    PENDING,
    STATUSES,
    WARNED,
    Points,
    Table,
    is_number,
)
from pfp_jax.core import _checks
from pfp_jax.core._errors import warn
from pfp_jax.core._identity import source_digest

_STAGE = "sweep"
_SPOT_CHECKS = 4
"""Saved points to compute again, when a checkpoint was made by other code."""
_AGREEMENT = 1e-5
"""Relative. The same function can differ by float32's rounding, in a batch of another size."""


def sweep(
    fn: Callable[..., Any],
    parameters: Mapping[str, Any] | None = None,
    /,
    *,
    batch: int | None = None,
    workers: int | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 10.0,
    progress: bool = True,
    **more: Any,
) -> Dataset:
    """`fn(**point)` at every point of P₁ × P₂ × …, where each Pᵢ lists one parameter's values.

    If JAX can trace `fn`, the points run in batches under `vmap`, in float64, on every core or
    device. Otherwise each is a plain call in one of several worker processes. So is any point
    that a batch found doubtful. After `jax.distributed.initialize`, the hosts share the points,
    and each gets the whole result.

    Args:
        fn: gives a number, an array or a dict of those. It should depend on its arguments alone:
            tracing runs its Python only once, and a worker has its own copy of every variable.
        **more: the parameters of `fn`, by name. A list or an array is swept, and any other value is
            passed to every call.
        parameters: the same in a dict, for names that the options below would hide.
        batch: the points in one batch, or 0 for plain calls alone. By default, up to 64 on a CPU.
        workers: how many processes, by default one for each core. They compute on the CPU. With 0,
            plain calls run in this process.
        checkpoint: a file in which to save the points every `checkpoint_every` seconds, and on
            SIGTERM or Ctrl-C. The same call goes on from it, and tries failed points again.
        progress: whether a slow sweep shows a bar.

    Returns:
        A dimension for each swept parameter, and a variable for each entry of the dict, or else
        one named `value`. The coordinate `status` is "ok", "warned" or "failed" at each point, and
        `cause` holds its warnings or its error. One `AccuracyWarning` counts such points.

    Examples:
        >>> def variance(noise, rate):
        ...     u = pfp.solve(pfp.models.linear(-rate, 0.0, noise), pfp.Grid([(-5, 5)], 64))
        ...     return u.expect(lambda x: x[0] ** 2, 0.0)
        >>> found = pfp.sweep(variance, noise=[1.0, 1.5], rate=[1.0, 2.0], batch=0, workers=0)
        >>> print(f"{found['value'].sel(noise=1.0, rate=2.0):.3f}")  # noise² / 2 rate
        0.250
    """
    points = _checked_points(fn, parameters, more)
    batch = None if batch is None else _checks.count("batch", batch, 0)
    workers = None if workers is None else _checks.count("workers", workers, 0)
    _backend.check()
    if len(set(_hosts.gather(points.count))) > 1:  # they also meet here, before any is busy
        raise ValueError("The processes of this job sweep different points. Give each the same.")
    run, table = Run(fn, points, batch, workers), Table(points.count)
    saved = Checkpoint(checkpoint, checkpoint_every)
    saved.expect(lambda: {"parameters": list(points.swept)})
    saved.expect(lambda: {f"values of {n}": _text(v) for n, v in points.swept.items()})
    source = "" if saved.path is None else source_digest(fn, points.fixed)
    if state := saved.saved(_STAGE):
        table.restore(state)
        if _hosts.gather(state["source"] != source).any():
            _spot_check(Run(fn, points, batch, workers), table, saved)
    pending = table.pending()
    with (
        progress_bar("sweep", points.count, "points", progress, points.count - len(pending)) as bar,
        saved.stage(_STAGE, lambda: table.state() | {"source": source}) as offer,
    ):

        def after_round() -> None:
            bar.update(np.count_nonzero(table.status != PENDING) - bar.n)
            offer()

        run.fill(table, pending, after_round)
    dataset = _dataset(run, table)
    _report(dataset, points, table)
    return dataset


def _checked_points(fn: Any, parameters: Any, more: dict[str, Any]) -> Points:
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of the parameters, but got {type(fn).__name__}.")
    if not isinstance(parameters, Mapping | None):
        raise TypeError("Each list of values needs its name, as in pfp.sweep(fn, noise=[...]).")
    given = dict(**parameters or {}, **more)
    for name, values in given.items():
        _checks.not_traced(name, values, "Inside jit, vmap or grad, use jax.vmap for a sweep.")
    fix = "Name its parameters as it does, in a dict if one is named like an option of pfp.sweep."
    _checks.callable_with("fn", fn, given, fix)
    return Points(given)


def _text(values: list[Any]) -> str:
    """What a checkpoint compares, and shows if they differ."""
    ends = f"from {values[0]} to {values[-1]} " if all(map(is_number, values)) else ""
    return f"{len(values)} {ends}(digest {source_digest(values)})"


def _spot_check(run: Run, table: Table, saved: Checkpoint) -> None:
    """Other code may still be the same function, as after mending the points that failed."""
    kept = np.flatnonzero(table.status != PENDING)
    if not len(kept):
        return
    indices = np.unique(kept[np.linspace(0, len(kept) - 1, _SPOT_CHECKS).astype(int)])
    again = Table(run.points.count)
    run.fill(again, indices, lambda: None)
    if again.columns.keys() != table.columns.keys() or not all(
        column.shape == table.columns[key].shape
        and np.allclose(column[indices], table.columns[key][indices], _AGREEMENT, 0, equal_nan=True)
        for key, column in again.columns.items()
    ):
        raise ValueError(
            f"The checkpoint {saved.path} was made with another `fn`, which gave other values. "
            f"Repeat the first call exactly, or choose another path, or delete the file to start "
            f"again."
        )
    warn(
        f"`fn` or a variable that it reads has changed since {saved.path} was made. It gives the "
        f"same values at {len(indices)} of the {len(kept)} saved points, so all are kept. Delete "
        f"the file if the others may differ.",
        category=RuntimeWarning,
    )


def _dataset(run: Run, table: Table) -> Dataset:
    points, dims = run.points, tuple(run.points.swept)
    fixed = {n: v for n, v in points.fixed.items() if is_number(v) or isinstance(v, str)}
    marks = np.array(STATUSES, object)[table.status], table.causes
    coordinates = points.labels() | fixed
    coordinates |= {n: (dims, m.reshape(points.shape)) for n, m in zip(MARKS, marks, strict=True)}
    variables: dict[str, Any] = {}
    columns = table.columns or {("value", 0): np.full(points.count, np.nan)}
    for (name, rank), column in columns.items():
        while name in coordinates or name in variables:
            name += "_"
        own = tuple(f"{name}_axis{axis}" for axis in range(rank))
        variables[name] = dims + own, column.reshape(points.shape + column.shape[1:])
    counts = {STATUSES[s]: int(np.count_nonzero(table.status == s)) for s in (OK, WARNED, FAILED)}
    why = {"not_batched_because": run.obstacle} if run.obstacle else {}
    return Dataset(variables, coordinates, counts | {"batched": run.batched} | why)


def _report(dataset: Dataset, points: Points, table: Table) -> None:
    worst = int(table.status.argmax())
    if table.status[worst] != OK:
        place = ", ".join(f"{n}={dataset[n].values[i]}" for n, i in points.positions(worst).items())
        warn(
            f"Of {points.count} points, {dataset.attrs['failed']} failed and "
            f"{dataset.attrs['warned']} warned; see the result's `status` and `cause`. At {place}: "
            f"{table.causes[worst]}"
        )
