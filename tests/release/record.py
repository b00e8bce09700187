"""`python -m tests.release.record FOLDER` records what the installed release offers.

Each release keeps such a folder, which is never written again: it stands for users' programs and
for their unfinished jobs. Run it on two cores, as the checkpoints hold that number.
"""

import io
import json
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import pfp_jax as pfp
from pfp_jax.coupling import _schedule
from tests.release import calls, interface


def unfinished(run, stage, path):
    """The checkpoint from the middle of a stage, and the result of the whole run."""
    written, replace = [], Path.replace

    def keep(draft, target):
        written.append(draft.read_bytes())
        return replace(draft, target)

    # Pairs pause at once, so that even this short run has a middle.
    with (
        mock.patch.object(Path, "replace", keep),
        mock.patch.object(_schedule, "_PAUSE_SECONDS", 1e-4),
    ):
        result = run(checkpoint=path, checkpoint_every=0)
    states = [
        data
        for data in dict.fromkeys(written)
        if any(name.startswith(f"{stage}/") for name in np.load(io.BytesIO(data)))
    ]
    assert len(states) > 1, "the stage is too short to be stopped"
    return states[(len(states) - 1) // 2], result


def record(folder, scratch):
    described = {
        "functions": interface.functions(),
        "objects": interface.objects(),
        "commands": interface.commands(),
        "results": {
            name: calls.contents(call(), scratch / "result.nc")
            for name, call in calls.RESULTS.items()
        },
        "resumed": {},
    }
    for name, (run, stage, answer) in calls.RESUMABLE.items():
        data, result = unfinished(run, stage, scratch / name)
        with (folder / f"{name}.checkpoint").open("wb") as file:
            np.savez_compressed(file, **np.load(io.BytesIO(data)))
        described["resumed"][name] = np.ravel(answer(result)).tolist()
    (folder / "interface.json").write_text(json.dumps(described, indent=1) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfp.AccuracyWarning)
    Path(sys.argv[1]).mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]), Path(scratch))
