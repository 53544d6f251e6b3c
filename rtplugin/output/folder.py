"""Saving a plan."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtplugin.output.destination import RESULT, check_destination, files_in
from rtplugin.output.dicom import study_in_use, write_dicom
from rtplugin.output.dvh_csv import write_dvh_csv
from rtplugin.output.export import Export
from rtplugin.output.result import write_result
from rtplugin.output.staging import staged
from rtplugin.plan import Plan

__all__ = ["check_destination", "save_plan"]


def save_plan(plan: Plan, folder: Path, overwrite: bool, export: Export) -> None:
    """Write the result folder, whole or not at all."""
    from rtplugin.report.plan_report import (
        write_plan_report,
    )  # `check_destination` should not wait for matplotlib

    export.check(plan.case, plan.fluence)
    warnings = [*plan.case.warnings, *plan.warnings]
    with staged(folder, overwrite, keep=study_in_use(plan.case, folder)) as staging:
        if plan.fluence is not None and plan.assessment is not None:
            np.save(staging / "fluence.npy", plan.fluence, allow_pickle=False)
            write_dvh_csv(plan.assessment, staging / "dvh.csv")
            warnings += write_dicom(plan, plan.assessment, staging, export)
        plan = replace(plan, warnings=tuple(dict.fromkeys(warnings)))
        write_plan_report(plan, staging)
        write_result(plan, files_in(staging), staging / RESULT)
