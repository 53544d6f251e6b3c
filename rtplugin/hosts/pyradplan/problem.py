"""The planning problem that `fluence_optimization` runs."""

from pyRadPlan import CT, Plan, SteeringInformation, StructureSet, validate_cst, validate_ct, validate_stf
from pyRadPlan.core import ComputeCancelledError
from pyRadPlan.dij import Dij, validate_dij
from pyRadPlan.optimization.problems import PlanningProblem

from rtplugin.hosts.planning import plan_or_raise
from rtplugin.hosts.pyradplan.case import to_case
from rtplugin.protocol import as_protocol
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats
from rtplugin_solver.outcome import Progress

SETTINGS = ("tolerance", "time_limit", "threads", "warm_start")
KEYS = ("problem", "protocol", *SETTINGS, "apply_overlap", "convert_dose_objectives", "max_approximation")


class RtpluginProblem(PlanningProblem):
    name = "rtplugin interior-point planning"
    short_name = "rtplugin"
    records_obj_history = True
    _solve = None  # abstract in the host, whose `solve` first prepares for its own solvers

    def assign_properties_from_pln(self, pln: Plan, warn_when_property_changed: bool = False) -> None:
        for key in pln.prop_opt:
            if key not in KEYS:
                raise InputError(
                    f"rtplugin has no use for pln.prop_opt['{key}']. Use only {', '.join(KEYS)}."
                )
        self._pln = pln
        self.solver: str | None = None  # or the host would look for IPOPT

    def solve(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, dij: Dij
    ) -> tuple[Floats | None, dict[str, object]]:
        """The weights are those of one fraction, under either `dose_convention`."""
        options, fractions = self._pln.prop_opt, self._pln.num_of_fractions
        protocol = None if options.get("protocol") is None else as_protocol(options["protocol"])
        if protocol and protocol.fractions not in (None, fractions):
            raise InputError(
                f"{protocol.source} has {protocol.fractions} fractions, and pyRadPlan would give the weights "
                f"{fractions} times. Set pln.num_of_fractions = {protocol.fractions}."
            )
        self.solver = self.short_name  # the host's result names it
        if self.obj_history is not None:
            self.obj_history.clear()
        case = to_case(validate_ct(ct), validate_cst(cst), validate_stf(stf), validate_dij(dij), self._pln)
        settings = {key: options[key] for key in SETTINGS if key in options}
        plan = plan_or_raise(case, protocol, progress=self._show, **settings)
        return plan.fluence, {"num_iter": plan.iterations, "status": plan.status, "plan": plan}

    def _show(self, step: Progress) -> None:
        if self.obj_history is not None:
            self.obj_history.append(step.objective)
        self.report_status(f"iteration {step.iteration}", iteration=step.iteration, objective=step.objective)
        if not self.checkpoint():  # an unfinished iterate may break a limit, so none is handed back
            raise ComputeCancelledError("Planning was stopped.")
