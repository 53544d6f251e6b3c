"""What a linac is told, to give a plan's dose."""

from dataclasses import dataclass

from rtplugin_converters.treatment import TreatmentBeam


@dataclass(frozen=True, eq=False, repr=False)
class Delivery:
    """MU and times are for one fraction."""

    technique: str
    machine: str
    beams: tuple[TreatmentBeam, ...]
    beam_seconds: tuple[float, ...]  # without setting each beam up

    @property
    def has_arcs(self) -> bool:
        return self.technique == "vmat"

    @property
    def mu(self) -> float:
        return sum(beam.mu for beam in self.beams)

    @property
    def seconds(self) -> float:
        return sum(self.beam_seconds)

    @property
    def control_points(self) -> list[int]:
        return [len(beam.points.mu) for beam in self.beams if beam.points]

    @property
    def sentence(self) -> str:
        points = sum(self.control_points)
        name = "VMAT" if self.has_arcs else self.technique.replace("_", " ").capitalize()
        parts = (
            f"{points // 2:,} segments"
            if self.technique == "step_and_shoot"
            else f"{points:,} control points"
        )
        return (
            f"{name} on {self.machine}: {self.mu:,.0f} MU and {self.seconds:,.0f} s a fraction, in {parts}."
        )

    def __repr__(self) -> str:
        return f"<Delivery: {self.sentence[:-1]}>"
