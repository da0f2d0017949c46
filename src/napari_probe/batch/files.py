"""Runs a batch."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..api import deblur
from ..errors import describe, warn_caller
from ..io.catalogue import DataSet, is_store
from ..io.recording import Recording
from ..io.settings_file import as_json, load_settings
from ..request import METHOD
from ..settings import Settings
from . import records
from .choices import Choices, beyond, by_axis
from .crew import Crew, Tell
from .inputs import Inputs, Paths
from .order import Order
from .outcomes import BatchReport, Outcome
from .saving import Saving, fits_memory, loaded
from .summary import write_summaries

PROGRESS_STEPS = 1000  # for each file

Watcher = Callable[[Path, float, float], None]  # the file, how much of it is done, and how much of the batch


def deblur_files(
    paths: Paths,
    out_dir: str | PathLike[str],
    *,
    settings: str | PathLike[str] | None = None,
    format: str = "auto",
    dtype: str = "float32",
    keep_iterations: bool = False,
    same_psf: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> BatchReport:
    """Deblur files into a folder. Each result gets a JSON record, and the folder a summary as CSV and as HTML.

    A file that fails does not stop the rest, and one that is finished with the same settings is skipped.

    Parameters
    ----------
    paths
        One or several files, folders or patterns. Folders are searched with their subfolders.
    out_dir
        Where the results go. It is made if need be.
    settings
        A settings file, or the record of an earlier result. `options` override it.
    format
        "ome-tiff", "ome-zarr", or "auto" for OME-Zarr beyond 4 GB.
    dtype
        "float32", or "uint16", for which the record gives the factor that the values were multiplied by.
    keep_iterations
        Also write the output and kernel of every iteration.
    same_psf
        Estimate the blur on the first image, and remove it from all with the same strength.
    overwrite
        Replace results that were made with other settings, or from an input that has changed since.
    progress
        Called as `progress(done, total)` for the whole batch. If it raises, the batch ends.
    **options
        Those of `deblur`, but for `out`. `axes`, `spacing` and `optics` override the files'; `psf` may be a path.

    Raises
    ------
    ValueError
        For a bad argument, before any work starts.
    """
    batch = Batch.of(paths, out_dir, settings, Saving(format, dtype, keep_iterations), same_psf, overwrite, options)
    for sentence in batch.inputs.unread:
        warn_caller(sentence)
    total = PROGRESS_STEPS * len(batch.inputs.found)
    return batch.run(lambda path, own, share: progress(round(share * total), total) if progress else None)


class _Stopped(BaseException):
    """Carries what a watcher raised past the handler that lets a file fail."""


@dataclass
class Batch:
    inputs: Inputs
    out_dir: Path
    choices: Choices
    saving: Saving
    same_psf: bool
    overwrite: bool
    _names: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        paths: Paths,
        out_dir: Any,
        settings: Any,
        saving: Saving,
        same_psf: bool,
        overwrite: bool,
        options: dict[str, Any],
    ) -> "Batch":
        choices = Choices.of(settings, options)
        if same_psf and choices.options.get("psf_grid"):
            raise ValueError("same_psf gives all files one PSF, so it cannot be used with psf_grid.")
        out_dir = Path(out_dir).expanduser().resolve()
        inputs = Inputs(paths, out_dir)
        if not inputs.found:
            raise ValueError(" ".join([f"There is no image in {paths}.", *inputs.unread]))
        if any(is_store(folder) for folder in inputs.files.intersection([out_dir, *out_dir.parents])):
            raise ValueError(f"The folder for results, {out_dir}, lies inside a store that is an input.")
        try:
            out_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"The folder for results, {out_dir}, cannot be made: {error.strerror}.") from error
        return cls(inputs, out_dir, choices, saving, same_psf, overwrite)

    def run(self, watcher: Watcher) -> BatchReport:
        crew = Crew(Settings(memory_limit=self.choices.options.get("memory_limit")).memory_bytes)
        try:
            with crew:
                for index, source in enumerate(found := self.inputs.found):
                    self._file(source, _for_file(watcher, source.path, index, len(found)), len(found) - index, crew)
        except _Stopped as stop:
            raise stop.args[0] from None
        finally:
            csv, html = write_summaries(self.out_dir, crew.outcomes)
        return BatchReport(outcomes=tuple(crew.outcomes), csv=csv, html=html)

    def _file(self, source: DataSet, tell: Tell, files_left: int, crew: Crew) -> None:
        try:
            recordings = self.choices.images_of(source)
        except ValueError as error:
            crew.take(
                Outcome(input=source.path, series=source.name, status="failed", error=str(error)), tell, files_left
            )
            return
        for index, recording in enumerate(recordings):

            def own(share: float, index: int = index) -> None:
                tell((index + share) / len(recordings))

            try:
                if self.same_psf:
                    shared = self._shared_before(source, recording)
                    self._share(
                        source, recording, shared or self._found_in(source, recording, lambda done, total: own(0))
                    )
                work = self._work(source, recording)
            except Exception as error:
                work = Outcome(input=source.path, series=recording.name, status="failed", error=describe(error))
            crew.take(work, own, files_left + len(recordings) - index - 1)

    def _identity(self, source: DataSet, recording: Recording, options: dict[str, Any]) -> str:
        """The same for the same input and settings, in every release."""
        optics = options["optics"] and beyond(recording.optics, options["optics"])
        asked = as_json(options | {"optics": optics, "memory_limit": None}, None)
        return records.digest([asked, asdict(self.saving), records.stamp(source.files)])

    def _shared_before(self, source: DataSet, recording: Recording) -> dict[str, Any] | None:
        """What this batch shared under an earlier method. The present one would find another PSF in the image."""
        name = records.result_name(source.path, recording.name, self.out_dir, self._names)
        earlier = records.read_record(self.out_dir, name)
        if not earlier or earlier.get("method") == METHOD or self.overwrite or "psf" in self.choices.options:
            return None
        try:
            used = load_settings(self.out_dir / f"{name}.json")
            shared = {option: used[option] for option in ("psf", "restorer", "regularization")}
        except (ValueError, KeyError):
            return None
        asked = {
            option: np.ravel(self.choices.options[option])[0] for option in shared.keys() & self.choices.options.keys()
        }
        if any(value not in ("auto", shared[option]) for option, value in asked.items()):
            return None
        trial = replace(self)
        trial._share(source, recording, shared)
        identity = trial._identity(source, recording, trial.choices.for_image(source.path, recording))
        return shared if identity == earlier["identity"] else None

    def _found_in(self, source: DataSet, recording: Recording, progress: Callable[[int, int], None]) -> dict[str, Any]:
        options = self.choices.for_image(source.path, recording)
        if fits_memory(recording, options):
            result = deblur(loaded(recording.data), progress=progress, **options)
        else:
            with TemporaryDirectory(dir=self.out_dir, prefix=".") as scratch:
                result = deblur(recording.data, progress=progress, out=scratch, **options)
        reports = [each for step in result.iterations[:1] for each in step.reports if each.restorer != "none"]
        if not reports:
            raise ValueError(f"It shows no blur that the other files could share. {result.stop_reason}")
        restorer = max(reports, key=lambda each: sum(other.restorer == each.restorer for other in reports)).restorer
        strength = max(each.regularization for each in reports if each.restorer == restorer)
        return {"psf": result.psf, "restorer": restorer, "regularization": strength}

    def _share(self, source: DataSet, recording: Recording, shared: dict[str, Any]) -> None:
        self.choices, self.same_psf = self.choices.sharing(source.path, recording, shared), False

    def _work(self, source: DataSet, recording: Recording) -> Order | Outcome:
        options = self.choices.for_image(source.path, recording)
        name = records.result_name(source.path, recording.name, self.out_dir, self._names)
        self._names.append(name)
        output = self.out_dir / (name + self.saving.extension(recording))
        identity = self._identity(source, recording, options)
        earlier = records.read_record(self.out_dir, name)
        if earlier and earlier["identity"] == identity and output.exists():
            return Outcome(input=source.path, series=recording.name, status="skipped", output=output, record=earlier)
        if output in self.inputs.files:
            raise ValueError(f"Its result would be {output}, which is an input. Choose another folder for results.")
        old = self.out_dir / Path(earlier["output"]["file"]).name if earlier else output
        if (output.exists() or old.exists()) and not self.overwrite:
            raise ValueError(
                f"{old} exists, from other settings or an older input. Pass --overwrite (overwrite=True) to replace it."
            )
        spacing = by_axis(recording, options["spacing"]) or recording.spacing
        recording = replace(recording, spacing=spacing, optics=tuple(options["optics"] or ()))
        return Order(source.path, recording, options, self.saving, output, name, identity, self.choices.typed)


def _for_file(watcher: Watcher, path: Path, index: int, count: int) -> Tell:
    def tell(share: float) -> None:
        try:
            watcher(path, share, (index + share) / count)
        except Exception as error:
            raise _Stopped(error) from error

    return tell
