"""Runs a batch."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from itertools import cycle
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..api import deblur
from ..errors import describe
from ..io.psf_files import read_psf
from ..io.reading import images_in, is_store
from ..io.recording import Recording
from ..io.settings_file import NAMES, as_json, load_settings
from ..optics import Optics, overridden
from ..request import METHOD
from ..settings import Settings, as_tuple, check_names
from . import records
from .crew import Crew, Tell
from .inputs import Paths, find_inputs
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
    total = PROGRESS_STEPS * len(batch.inputs)
    return batch.run(lambda path, own, share: progress(round(share * total), total) if progress else None)


class _Stopped(BaseException):
    """Carries what a watcher raised past the handler that lets a file fail."""


@dataclass
class Batch:
    inputs: list[Path]
    out_dir: Path
    options: dict[str, Any]
    psf_spacing: dict[str, float | None]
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
        check_names(options, NAMES, "option of a batch")
        stored = load_settings(settings) if settings else {}
        options = stored | {name: value for name, value in options.items() if value is not None}
        psf_spacing: dict[str, float | None] = {}
        if isinstance(options.get("psf"), str | PathLike):
            options["psf"], psf_spacing = read_psf(Path(options["psf"]).expanduser())
        Settings(**dict[str, Any](spacing=1.0) | options)  # the files may yet tell the spacing
        if "optics" in stored:
            options["optics"] = _merged(as_tuple(stored["optics"]) or (), options["optics"])
        if same_psf and options.get("psf_grid"):
            raise ValueError("same_psf gives all files one PSF, so it cannot be used with psf_grid.")
        out_dir = Path(out_dir).expanduser().resolve()
        inputs = find_inputs(paths, out_dir)
        if any(out_dir.is_relative_to(path) for path in inputs if is_store(path)):
            raise ValueError(f"The folder for results, {out_dir}, lies inside a store that is an input.")
        try:
            out_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"The folder for results, {out_dir}, cannot be made: {error.strerror}.") from error
        return cls(inputs, out_dir, options, psf_spacing, saving, same_psf, overwrite)

    def run(self, watcher: Watcher) -> BatchReport:
        crew = Crew(Settings(memory_limit=self.options.get("memory_limit")).memory_bytes)
        try:
            with crew:
                for index, path in enumerate(self.inputs):
                    self._file(path, _for_file(watcher, path, index, len(self.inputs)), len(self.inputs) - index, crew)
        except _Stopped as stop:
            raise stop.args[0] from None
        finally:
            csv, html = write_summaries(self.out_dir, crew.outcomes)
        return BatchReport(outcomes=tuple(crew.outcomes), csv=csv, html=html)

    def _file(self, path: Path, tell: Tell, files_left: int, crew: Crew) -> None:
        try:
            recordings = images_in(path, self.options.get("axes"))
        except ValueError as error:
            crew.take(Outcome(input=path, status="failed", error=str(error)), tell, files_left)
            return
        for index, recording in enumerate(recordings):

            def own(share: float, index: int = index) -> None:
                tell((index + share) / len(recordings))

            try:
                if self.same_psf:
                    shared = self._shared_before(path, recording)
                    self._share(recording, shared or self._found_in(recording, lambda done, total: own(0)))
                work = self._work(path, recording)
            except Exception as error:
                work = Outcome(input=path, series=recording.name, status="failed", error=describe(error))
            crew.take(work, own, files_left + len(recordings) - index - 1)

    def _options_for(self, recording: Recording) -> dict[str, Any]:
        options = {"spacing": recording.voxel_size} | self.options | {"axes": recording.axes}
        options["optics"] = _merged(recording.optics, self.options.get("optics"))
        if options["spacing"] and "psf_spacing" not in options:
            # Along an axis that the PSF lacks, its step does not matter.
            space = [axis for axis in recording.axes if axis in "ZYX"]
            steps = zip(space, as_tuple(options["spacing"]) or (), strict=False)
            own = tuple(self.psf_spacing.get(axis) or step for axis, step in steps)
            options["psf_spacing"] = own if self.psf_spacing and len(own) == len(space) else None
        return options

    def _identity(self, path: Path, recording: Recording, options: dict[str, Any]) -> str:
        """The same for the same input and settings, in every release."""
        optics = options["optics"] and _beyond(recording.optics, options["optics"])
        asked = as_json(options | {"optics": optics, "memory_limit": None}, None)
        return records.digest([asked, asdict(self.saving), records.stamp(path)])

    def _shared_before(self, path: Path, recording: Recording) -> dict[str, Any] | None:
        """What this batch shared under an earlier method. The present one would find another PSF in the image."""
        name = records.result_name(path, recording.name, self.out_dir, self._names)
        earlier = records.read_record(self.out_dir, name)
        if not earlier or earlier.get("method") == METHOD or self.overwrite or "psf" in self.options:
            return None
        try:
            used = load_settings(self.out_dir / f"{name}.json")
            shared = {option: used[option] for option in ("psf", "restorer", "regularization")}
        except (ValueError, KeyError):
            return None
        asked = {option: np.ravel(self.options[option])[0] for option in shared.keys() & self.options.keys()}
        if any(value not in ("auto", shared[option]) for option, value in asked.items()):
            return None
        trial = replace(self)
        trial._share(recording, shared)
        identity = trial._identity(path, recording, trial._options_for(recording))
        return shared if identity == earlier["identity"] else None

    def _found_in(self, recording: Recording, progress: Callable[[int, int], None]) -> dict[str, Any]:
        options = self._options_for(recording)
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

    def _share(self, recording: Recording, shared: dict[str, Any]) -> None:
        self.psf_spacing, self.same_psf = _by_axis(recording, self._options_for(recording)["spacing"]), False
        self.options = {name: value for name, value in self.options.items() if name != "psf_spacing"}
        self.options |= shared | {"iterations": 1}

    def _work(self, path: Path, recording: Recording) -> Order | Outcome:
        options = self._options_for(recording)
        name = records.result_name(path, recording.name, self.out_dir, self._names)
        self._names.append(name)
        output = self.out_dir / (name + self.saving.extension(recording))
        identity = self._identity(path, recording, options)
        earlier = records.read_record(self.out_dir, name)
        if earlier and earlier["identity"] == identity and output.exists():
            return Outcome(input=path, series=recording.name, status="skipped", output=output, record=earlier)
        if output in self.inputs:
            raise ValueError(f"Its result would be {output}, which is an input. Choose another folder for results.")
        old = self.out_dir / Path(earlier["output"]["file"]).name if earlier else output
        if (output.exists() or old.exists()) and not self.overwrite:
            raise ValueError(
                f"{old} exists, from other settings or an older input. Pass --overwrite (overwrite=True) to replace it."
            )
        spacing = _by_axis(recording, options["spacing"]) or recording.spacing
        recording = replace(recording, spacing=spacing, optics=tuple(options["optics"] or ()))
        return Order(path, recording, options, self.saving, output, name, identity)


def _for_file(watcher: Watcher, path: Path, index: int, count: int) -> Tell:
    def tell(share: float) -> None:
        try:
            watcher(path, share, (index + share) / count)
        except Exception as error:
            raise _Stopped(error) from error

    return tell


def _by_axis(recording: Recording, spacing: Any) -> dict[str, float | None]:
    space, steps = [axis for axis in recording.axes if axis in "ZYX"], as_tuple(spacing) or ()
    return dict(zip(space, map(float, steps * len(space) if len(steps) == 1 else steps), strict=False))


def _merged(stated: tuple[Optics, ...], given: Any) -> list[Optics] | None:
    """The optics of each channel: what the user gave, and for the rest what was stated."""
    own = as_tuple(given) or ()
    if not (stated and own) or len({len(own), len(stated)} - {1}) > 1:
        return list(own or stated) or None
    count = max(len(own), len(stated))
    pairs = zip(stated * (count // len(stated)), own * (count // len(own)), strict=True)
    return [overridden(first, second) for first, second in pairs]


def _beyond(stated: tuple[Optics, ...], used: list[Optics]) -> list[Optics]:
    """Without what only repeats the file's modality and specimen, which release 0.1.0 did not read."""
    return [
        replace(each, **{name: None for name in ("specimen_index", "modality") if vars(each)[name] == vars(own)[name]})
        for each, own in zip(used, cycle(stated or [Optics()]))
    ]
