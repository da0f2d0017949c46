"""The work on one image, from its voxels to its record."""

import glob
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io.recording import Recording
from ..io.settings_file import as_json
from ..io.writing import remove
from ..results import Result
from . import records
from .outcomes import Outcome
from .saving import Saving
from .summary import save_pictures


@dataclass(frozen=True)
class Order:
    """All is decided, so any process that sees the files can carry it out. `name` is that of the record."""

    input: Path
    recording: Recording
    options: dict[str, Any]
    saving: Saving
    output: Path
    name: str
    identity: str
    typed: dict[str, Any]

    def __call__(self, progress: Callable[[int, int], None] | None = None) -> Outcome:
        out_dir, start = self.output.parent, time.perf_counter()
        record: records.Record = {}

        def inspect(recording: Recording, result: Result) -> None:
            save_pictures(out_dir, self.name, recording, result)
            record.update(records.describe(self.input, recording, result, settings=as_json(self.options, out_dir)))
            (out_dir / f"{self.name}.json").unlink(missing_ok=True)

        options = self.options | {"progress": progress}
        factor, said = self.saving.deblur(self.recording, options, self.output, self.identity, inspect)
        record |= {"warnings": said, "seconds": round(time.perf_counter() - start, 1), "identity": self.identity}
        record["typed"] = self.typed
        record["output"] = {"file": self.output.name, "dtype": self.saving.dtype, "factor": factor}
        records.write_record(out_dir, self.name, record)
        return Outcome(input=self.input, series=self.recording.name, status="done", output=self.output, record=record)

    def abandon(self) -> None:
        """Remove what a process that was killed at this work has left."""
        for path in self.output.parent.glob(f".{glob.escape(self.name)}.*"):
            remove(path)
