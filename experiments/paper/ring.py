"""§5.2: the tail of the coupling time on the ring."""

from common import Run, main, note_rate, panels, study_rate

import pfp_jax as pfp

SDE, STARTS = pfp.models.ring(), ([-1.0, 0.0], [1.0, 0.0])


def rate(run: Run) -> None:
    """the fit of C(t) exp(−rt), with independent coupling"""
    study_rate(run, SDE, STARTS, "independent", periods=6)
    grid = pfp.Grid([(-2.2, 2.2)] * 2, run.pick(24, 48, 64), layers=8)
    spectrum = pfp.floquet(SDE, grid, modes=2)
    run.note("true gap", spectrum.gap, spectrum)


def survival(run: Run) -> None:
    """survival curves from ever more pairs, with synchronous coupling"""
    figure, axes = panels(1, 3)
    sizes = run.pick((100, 300, 1000), (100, 10**3, 10**4), (100, 10**4, 10**6))
    for ax, pairs in zip(axes, sizes, strict=True):
        options = {"coupling": "synchronous", "switch": 2, "dt": run.pick(0.01, 0.001, 0.001)}
        times = pfp.coupling_times(SDE, *STARTS, pairs, key=run.key(str(pairs)), **options)
        run.note(f"P(τ > 5) and its band, {pairs} pairs", [times.survival(5), times.band(5)], times)
        pfp.plot.survival(times, ax=ax)
        ax.set_title(f"{pairs:,} pairs")
    run.save(figure)
    note_rate(run, "synchronous coupling and our fit", times)


if __name__ == "__main__":
    main("ring", rate, survival)
