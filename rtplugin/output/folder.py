"""Saving a plan, or the evaluation of a given dose. Reports are imported late: plotting loads slowly."""

from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np

from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.output.destination import check_destination, disk_errors, our_files
from rtplugin.output.dicom import study_in_use, write_computed_dose, write_dicom
from rtplugin.output.export import Export
from rtplugin.output.staging import staged
from rtplugin.output.swap import files_in, recover
from rtplugin.output.weighted_sum import as_weighted_sum
from rtplugin.results.dvh_csv import write_dvh_csv
from rtplugin.results.record import RESULT, record_of, write_record
from rtplugin.results.result import Plan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_converters.trots import write_trots

TROTS = "wishlist.mat"


def save_plan(plan: Plan, folder: Path, overwrite: bool, export: Export, trots: bool) -> None:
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
    if "rtplan.dcm" in files or ("rtdose.dcm" in files and not has_dose):
        raise InputError(
            f"{folder}: holds a plan's dose, which this report never replaces. Choose another folder."
        )
    check_destination(folder, overwrite)


def save_evaluation(given: Evaluation, folder: Path, overwrite: bool) -> None:
    check_report_folder(folder, overwrite, has_dose=bool(given.calculation))
    with staged(folder, overwrite) as staging:
        if given.calculation:
            given = replace(given, warnings=(*given.warnings, *write_computed_dose(given, staging)))
        _write_findings(given, staging)


def _write_findings(evaluation: Evaluation, folder: Path) -> None:
    from rtplugin.report.files import write_report
    from rtplugin.report.given_dose_report import given_dose_report
    from rtplugin.report.plan_report import plan_report

    if evaluation.assessment:
        write_dvh_csv(evaluation.assessment, folder / "dvh.csv")
    report = plan_report(evaluation) if isinstance(evaluation, Plan) else given_dose_report(evaluation)
    write_report(report, folder)
    write_record(record_of(evaluation, files_in(folder)), folder / RESULT)
