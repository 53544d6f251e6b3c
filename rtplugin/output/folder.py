"""Saving a plan, or the evaluation of a given dose. Reports are imported late: plotting loads slowly."""

from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np

from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.output.destination import check_destination, disk_errors, our_files
from rtplugin.output.dicom import study_in_use, write_dicom, write_given_dose
from rtplugin.output.export import Export
from rtplugin.output.staging import staged
from rtplugin.output.swap import files_in, recover
from rtplugin.output.weighted_sum import as_weighted_sum
from rtplugin.results.dvh_csv import write_dvh_csv
from rtplugin.results.record import EVALUATED, RESULT, read_record, record_of, write_record
from rtplugin.results.result import Plan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.trots import write_trots

TROTS = "wishlist.mat"


def save_plan(plan: Plan, folder: Path, overwrite: bool, export: Export, trots: bool) -> None:
    if trots:
        plan.protocol.refuse(("background", "reference"), "the TROTS format")
    weighted_sum = as_weighted_sum(plan) if trots else None
    export.check(plan.case, plan.fluence)
    warnings = [*plan.case.warnings, *plan.warnings]
    with staged(folder, overwrite, keep=study_in_use(plan.case, folder)) as staging:
        if plan.fluence is not None and plan.assessment is not None:
            write_weights(plan.fluence, staging / "fluence.npy")
            warnings += write_dicom(plan, plan.assessment, staging, export)
        if weighted_sum:
            warnings += [f"In {TROTS}: {note}" for note in write_trots(weighted_sum, staging / TROTS)]
        _write_findings(replace(plan, warnings=tuple(dict.fromkeys(warnings))), staging)


def write_weights(weights: Floats, path: Path) -> None:
    """Through memory: on a real file, NumPy can turn a Ctrl-C into a `TypeError` with no trace of it."""
    np.save(content := BytesIO(), weights, allow_pickle=False)
    path.write_bytes(content.getbuffer())


def check_report_folder(folder: Path, overwrite: bool, has_dose: bool = False) -> None:
    """A plan is never replaced by a report, nor a computed dose by a report that has none."""
    with disk_errors(folder):
        recover(folder)
        files = our_files(folder, RESULT) if folder.is_dir() else []
    if "rtdose.dcm" in files and not (has_dose and _is_of_a_given_dose(folder)):
        raise InputError(
            f"{folder}: holds a plan's dose, which this report never replaces. Choose another folder."
        )
    check_destination(folder, overwrite)


def _is_of_a_given_dose(folder: Path) -> bool:
    with suppress(InputError):
        return read_record(folder).status == EVALUATED
    return False


def save_evaluation(given: Evaluation, folder: Path, overwrite: bool) -> None:
    check_report_folder(folder, overwrite, has_dose=not given.is_in_case)
    with staged(folder, overwrite, keep=study_in_use(given.case, folder)) as staging:
        if not given.is_in_case:
            given = replace(given, warnings=(*given.warnings, *write_given_dose(given, staging)))
            if given.fluence is not None:
                write_weights(given.fluence, staging / "fluence.npy")
        _write_findings(given, staging)


def _write_findings(evaluation: Evaluation, folder: Path) -> None:
    from rtplugin.report.files import write_report
    from rtplugin.report.given_dose_report import given_dose_report
    from rtplugin.report.plan_report import plan_report
    from rtplugin.report.scene import scene_of
    from rtplugin.report.scene_file import write_scene

    scene = None
    if assessment := evaluation.assessment:
        write_dvh_csv(assessment, folder / "dvh.csv")
        write_scene(scene := scene_of(assessment, evaluation.case), assessment, evaluation.case, folder)
    report = (
        plan_report(evaluation, scene)
        if isinstance(evaluation, Plan)
        else given_dose_report(evaluation, scene)
    )
    write_report(report, folder)
    write_record(record_of(evaluation, files_in(folder)), folder / RESULT)
