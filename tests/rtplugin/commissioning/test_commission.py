"""`rtplugin commission`, on scans of a made-up unflattened beam."""

import tomllib
from functools import cache

import numpy as np
import pytest
import tomli_w
from typer.testing import CliRunner

from rtplugin.cli import app
from rtplugin.commissioning.files import machine_text
from rtplugin.commissioning.probes import Probe, in_tank
from rtplugin.machine.machine import load_machine
from rtplugin_converters.scans import Kind
from tests.converters.scan_files import line, mcc, rfa300, w2cad

GENERIC = load_machine("hd120").beam()
TRUTH = GENERIC.model_copy(
    update={
        "attenuation_per_mm": 0.006,
        "source_sigma_mm": 2.2,
        "head_scatter": [[0.025, 16], [0.01, 90]],
        "off_axis": [[r, 1 / (1 + (r / 160) ** 1.7), 1 + r / 9000] for r in range(0, 300, 10)],
    }
)
DOWN_MM = np.arange(1.0, 300, 3)
OBLONG = 60, 100


def across(sides_mm, depth_mm, ssd_mm=900):
    reach_mm = sides_mm[0] / 2 * (ssd_mm + depth_mm) / 1000 + 35
    return Probe(Kind.PROFILE, sides_mm, ssd_mm, np.arange(-reach_mm, reach_mm, 0.7), depth_mm, blur_mm=1.5)


def down(sides_mm, ssd_mm=900):
    return Probe(Kind.DEPTH_DOSE, sides_mm, ssd_mm, DOWN_MM)


@cache
def measured():
    """Rows of scans by name, and Gy for each MU at a depth of 100 mm by the field's side."""
    probes = {side: down((side, side)) for side in (40, 100, 250)}
    probes |= {"oblong": across(OBLONG, 50), "wide": across((250, 250), 20), "deep": across((250, 250), 200)}
    doses = dict(zip(probes, in_tank(TRUTH, list(probes.values()), 1), strict=True))
    rows = {
        name: line(
            # The tank stands 1.2 mm off centre.
            probe.positions_mm + 1.2 * (not probe.runs_down),
            100 * doses[name] / doses[name].max(),
            "z" if probe.runs_down else "x",
            probe.depth_mm,
        )
        for name, probe in probes.items()
    }
    return rows, {side: float(np.interp(100, DOWN_MM, doses[side])) for side in (40, 100, 250)}


@pytest.fixture
def commission(tmp_path):
    """Runs the command after changes to the rows of scans, to the files, or to the keys of beam.toml."""

    def run(*options, rows=(), files=(), output=(), **keys):
        rows, gy = measured()[0] | dict(rows), measured()[1]
        depth_doses = [
            ({"%TYPE": "OPD", "%FLSZ": f"{side}*{side}", "%SSD": 900}, rows[side])
            for side in gy
            if rows[side] is not None
        ]
        wedged = {"%TYPE": "WDD"}, rows[100]
        wide = {"%FSZ": "250 250", "%SSD": 900, "%FLD": "ION"}
        texts = {
            "down.asc": w2cad(*depth_doses, wedged),
            "wide.asc": rfa300((wide, rows["wide"]), (wide, rows["deep"])),
            # As with the collimator at 90 degrees, the scan runs along the other side.
            "&b;.mcc": mcc(({"FIELD_INPLANE": 60, "SCAN_DEPTH": 50, "DETECTOR_RADIUS": 3}, rows["oblong"])),
        } | dict(files)
        for name, text in texts.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        factors = [[side, each / gy[100]] for side, each in gy.items()]
        table = {"like": "HD120", "energy_mv": 6, "flattened": False, "scans": list(texts)} | keys
        table["output"] = {"ssd_mm": 900, "depth_mm": 100, "gy_per_mu": gy[100], "factors": factors} | dict(
            output
        )
        (tmp_path / "beam.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
        arguments = [
            "commission",
            tmp_path / "beam.toml",
            "-o",
            tmp_path / "linac.toml",
            "--threads",
            1,
            *options,
        ]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return run


def test_a_second_beam_joins_a_machine_and_predicts_a_field_that_was_not_scanned(commission, tmp_path):
    earlier = {"like": "agility", "name": "Bunker 2", "transmission": 0.007, "beams": [GENERIC.model_dump()]}
    (tmp_path / "linac.toml").write_text(machine_text(earlier), encoding="utf-8")
    finished = commission("--overwrite", like="linac.toml", leaf_offset_mm=0.3)
    assert finished.exit_code == 0, finished.output
    assert "down.asc, scan 4 is left out, as it has a wedge" in finished.output
    assert "has an output of" not in finished.output and "cannot give the leaves" not in finished.output

    machine = load_machine(tmp_path / "linac.toml")
    assert tomllib.loads((tmp_path / "linac.toml").read_text())["format_version"] == 2
    assert (machine.name, machine.transmission, machine.leaf_offset_mm) == ("Bunker 2", 0.007, 0.3)
    assert not machine.x_jaws and not machine.generic and machine.beams[0] == GENERIC
    fitted = machine.beam(6, flattened=False)
    assert fitted.source_sigma_mm == pytest.approx(TRUTH.source_sigma_mm, abs=0.2)
    [reference] = in_tank(fitted, [down((100, 100))], 1)
    assert np.interp(100, DOWN_MM, reference) == pytest.approx(measured()[1][100], rel=1e-4)
    probes = [down((160, 160), 1000), across((160, 160), 100, 1000)]
    (axis, profile), (true_axis, true_profile) = (in_tank(each, probes, 1) for each in (fitted, TRUTH))
    assert axis[5:] == pytest.approx(true_axis[5:], rel=0.01)
    assert profile == pytest.approx(true_profile, abs=0.01 * true_profile.max())

    page = (tmp_path / "linac.html").read_text(encoding="utf-8")
    assert "Within the tolerances" in page and page.count("<img") == 3 and "&amp;b;.mcc" in page


def test_a_fit_outside_the_tolerances_leaves_a_page_and_no_machine(commission, tmp_path):
    tilted = measured()[0]["deep"].copy()
    tilted[:, 3] *= 1 + tilted[:, 0] / 3000  # a wedge that the file does not own up to
    (tmp_path / "linac.html").write_text("of the machine in use")
    finished = commission("--overwrite", rows={"deep": tilted}, output={"factors": [[40, 0.83]]})
    assert finished.exit_code == 2 and "in wide.asc, scan 2" in finished.output
    assert not (tmp_path / "linac.toml").exists()
    assert (tmp_path / "linac.html").read_text() == "of the machine in use"
    page = (tmp_path / "linac.rejected-1.html").read_text(encoding="utf-8")
    assert "no machine is written" in page
    assert "40 mm has an output of 0.83" in page and "cannot give the leaves" in page


def changed(name, column, factor):
    rows = measured()[0][name].copy()
    rows[:, column] *= factor(rows) if callable(factor) else factor
    return {"rows": {name: rows}}


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        (lambda: {"scans": ["down.asc"]}, "Add a profile of a field of 100 mm or more"),
        (lambda: {"scans": ["wide.asc"]}, "two field sizes or more (it has 0)"),
        (lambda: {"rows": {40: None, 250: None}}, "two field sizes or more (it has 1)"),
        (lambda: {"scans": ["down.asc", "none.asc"]}, "none.asc: there is no such file"),
        (lambda: {"output": {"factors": [[100, 1]]}}, "`factors` for a field other than 100 mm"),
        (lambda: {"output": {"factors": [[40, 0.9], [100, 0.8]]}}, "Divide all factors"),
        (lambda: {"output": {"factors": [[4, 0.9], [10, 1], [25, 1.1]]}}, "sides are in mm"),
        (lambda: {"output": {"factors": [[4, 0.88], [10, 1]]}}, "field of 10 mm has an output of 1, where"),
        (lambda: {"output": {"factors": [[40, 0.97], [250, 1.02]]}}, "were measured in water, 100 mm deep"),
        (lambda: {"output": {"gy_per_mu": 0.8}}, "gy_per_mu: must be 0.03 or less"),
        (lambda: {"flattened": True}, "not so in a beam with a flattening filter"),
        (lambda: {"energy_mv": 10}, "the first is of 6 MV, not 10 MV"),
        (lambda: {"files": {"flat.mcc": mcc(({"FILTER": "FF"}, measured()[0]["wide"]))}}, "has a flattening"),
        (lambda: {"files": {"params.dat": "photon_energy 15"}}, "photon_energy is 15"),
        (lambda: changed("wide", 0, 1 / 0.9), "no edge within 4 mm of 115.0 mm"),
        (
            lambda: changed(250, 3, lambda rows: np.exp(rows[:, 2] / 1000)),
            "scan 3 (depth dose of 250 x 250 mm) contradicts",
        ),
        (lambda: changed(40, 2, 0.1), "positions are in mm"),
        (lambda: {"transmision": 0.01}, 'Did you mean "transmission"'),
        (lambda: {"transmission": 1.5}, "transmission: must be 0.1 or less"),
        (lambda: {"like": "truebeam"}, 'no machine "truebeam"'),
    ],
)
def test_too_few_or_contradictory_measurements_are_refused(commission, tmp_path, changes, phrase):
    finished = commission(**changes())
    assert finished.exit_code == 2 and phrase in finished.output
    assert not list(tmp_path.glob("linac*"))


def test_depth_doses_of_another_energy_are_refused_though_no_file_states_it(commission):
    wide = w2cad(({"%FLSZ": "250*250", "%SSD": 900}, measured()[0]["wide"]))
    finished = commission(files={"wide.asc": wide}, scans=["down.asc", "wide.asc"], energy_mv=15)
    assert finished.exit_code == 2 and "and 15 MV FFF has 0.692 to 0.782" in finished.output


@pytest.mark.parametrize("name", ["linac.toml", "linac.html"])
def test_nothing_is_replaced_unasked(commission, tmp_path, name):
    (tmp_path / name).write_text("mine")
    finished = commission()
    assert finished.exit_code == 2 and "--overwrite" in finished.output
    assert [path.read_text() for path in tmp_path.glob("linac*")] == ["mine"]


def test_the_beams_own_file_is_never_replaced(commission, tmp_path):
    finished = commission("--overwrite", "-o", tmp_path / "beam.toml")
    assert finished.exit_code == 2 and "among the inputs" in finished.output
