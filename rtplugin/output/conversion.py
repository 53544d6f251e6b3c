"""Saving a case in another format, whole or not at all."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtplugin.evaluation.assess import assess
from rtplugin.output.destination import CLUTTER, disk_errors
from rtplugin.output.dicom import histograms_of
from rtplugin.output.swap import nearest_existing, new_file, new_folder, recover
from rtplugin_converters.case import Case, Scattered
from rtplugin_converters.errors import InputError
from rtplugin_converters.formats import WRITTEN, Format

INTERPOLATED = "Interpolated 3D dose; the DVH comes from the sampled voxels."


def check_target(target: Path, to: str, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Put right what a killed run left, and refuse a place that cannot take the case. It is quick."""
    with disk_errors(target):
        recover(target)
    _require_free(target, to, overwrite, inputs)


def _require_free(target: Path, to: str, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    with disk_errors(target):
        real = Path(os.path.realpath(target))
        is_file = not WRITTEN[to].is_folder
        if real.exists() and real.is_dir() == is_file:
            found, wanted = ("folder", "file") if is_file else ("file", "folder")
            raise InputError(
                f"{target}: is a {found}, and {to} is written as a {wanted}. Choose another name."
            )
        parent = nearest_existing(real.parent if is_file else real)
        if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
            raise InputError(f"{target}: {parent} is no folder that can be written to. Choose another place.")
        earlier = [real] if is_file and real.exists() else _files(real)
        if any(file.is_relative_to(os.path.realpath(path)) for file in earlier for path in inputs):
            raise InputError(f"{target}: is among the inputs, which are never replaced. Choose another name.")
        if not all(file.is_file() and (is_file or _is_ours(real, file)) for file in earlier):
            raise InputError(f"{target}: is not an earlier conversion. Choose a new name or an empty folder.")
        if earlier and not overwrite:
            raise InputError(
                f"{target}: already exists. Choose another name, or replace it with --overwrite."
            )


def save_case(case: Case, target: Path, to: str, overwrite: bool) -> Sequence[str]:
    """Returns where the output differs from the case."""
    real, written = Path(os.path.realpath(target)), WRITTEN[to]
    check = partial(_require_free, target, to, overwrite)  # again, as another run may finish meanwhile

    def outgoing(staging: Path) -> list[str]:
        check()
        return [file.relative_to(real).as_posix() for file in _files(real)]

    check_target(target, to, overwrite)
    with disk_errors(target):
        if written.is_folder:
            with new_folder(target, outgoing) as staging:
                return _write_folder(case, staging, written)
        with new_file(target, check) as path:
            return written.call(written.writer, case, path) or ()


def _write_folder(case: Case, folder: Path, written: Format) -> list[str]:
    """A folder holds no matrix, so stored weights become its dose."""
    influence, histograms, comment, notes = case.influence, [], "From the input's dose.", []
    if influence and case.weights is not None:
        if influence.per_fraction and case.fractions is None:
            notes.append("The stored weights are left out: they are per fraction, of an unknown number.")
        else:
            weights = influence.repeats(case.fractions) * case.weights.clip(min=0)
            assessment, noticed = assess(case, influence, weights, (), advises=False)
            notes += noticed
            if case.dose:
                notes.append("The dose is that of the stored weights, not the RTDOSE's.")
            case = replace(case, dose=assessment.dose, dose_is_effective=False)
            histograms, comment = histograms_of(assessment), "From stored weights."
            if isinstance(influence.layout, Scattered):
                comment = f"{INTERPOLATED} {comment}"
                notes.append(INTERPOLATED)
    return written.call(written.writer, case, folder, comment, histograms) + notes


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(CLUTTER)] if folder.is_dir() else []


def _files(folder: Path) -> list[Path]:
    """With those of its subfolders in their place. A link or an empty folder stands for itself."""
    return [file for path in _contents(folder) for file in (not path.is_symlink() and _files(path)) or [path]]


def _is_ours(folder: Path, file: Path) -> bool:
    name = file.relative_to(folder).as_posix()
    return any(each.call("is_ours", folder, name) for each in WRITTEN.values() if each.is_folder)
