"""`periodic_density` on the catalogue, with the true error beside its estimate.

Name models or groups on the command line; by default, all run. It fails if an estimate is below
half the true error.
"""

import sys
import time
import warnings

import jax
from catalogue import CASES, GROUPS, l2_error, moment_error, true_moments
from harness import timed

import pfp_jax as pfp

STANDARD_ERRORS = 3
"""How much of an error against paths their own noise may explain."""


def is_honest(name: str) -> bool:
    """Print the model's row of the table."""
    case, start = CASES[name](), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            options = {"key": jax.random.key(0), "progress": False}
            u, seconds = timed(pfp.periodic_density, case.sde, **options)
    except pfp.ConvergenceError as error:
        print(f"| {name} | failed: {error} |", flush=True)
        return False
    cpu, estimate = time.process_time() - start, u.diagnostics["error_estimate"]
    if case.exact is None:
        truth = true_moments(case)
        error, noise = moment_error(case, u, truth), truth.noise
    else:
        error, noise = l2_error(case, u), 0.0
    cells = "×".join(map(str, u.settings["attempts"][-1].get("shape", ())))
    columns = (
        name,
        f"{u.settings['method']} {cells}" + (", warns" if u.diagnostics["warnings"] else ""),
        f"{seconds:.0f}",
        f"{cpu:.0f}",
        f"{100 * estimate:.2g}",
        f"{100 * error:.2g}" + (f" ± {100 * noise:.2f}" if noise else ""),
        f"{estimate / error:.2f}",
    )
    print("|", " | ".join(columns), "|", flush=True)
    return estimate >= (error - STANDARD_ERRORS * noise) / 2


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - {*CASES, *GROUPS}:
        sys.exit(f"Nothing named {', '.join(unknown)}. Choose from {', '.join([*GROUPS, *CASES])}.")
    print("| model | method | seconds | CPU seconds | estimate, % | true error, % | ratio |")
    print("|---" * 7 + "|")
    names = [name for word in chosen or GROUPS for name in GROUPS.get(word, [word])]
    if faulty := [name for name in names if not is_honest(name)]:
        sys.exit(f"No answer, or an estimate below half the true error: {', '.join(faulty)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
