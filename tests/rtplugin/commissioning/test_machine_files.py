"""The beams of a machine file, and the bundled one against scans that had no part in its fit."""

import numpy as np
import pytest

from rtplugin.commissioning.agreement import Region
from rtplugin.commissioning.fit import compared, curves_of
from rtplugin.commissioning.probes import Probe, in_tank
from rtplugin.commissioning.request import read_request
from rtplugin.machine.machine import load_machine
from rtplugin_converters.errors import InputError
from rtplugin_converters.scans import Kind
from tests.test_manual import example

GENERIC = load_machine("millennium120").beam()


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("generic = false", 'unknown key "generic"'),
        ("format_version = 3", "Upgrade rtplugin"),
        ("Name = 'A'\nname = 'B'", "the same name"),
        ("[[beams]]\nenergy_mv = 6", "gy_per_mu: is missing"),
    ],
)
def test_a_bad_machine_file_is_refused(tmp_path, text, phrase):
    (tmp_path / "linac.toml").write_text(f'like = "hd120"\n{text}')
    with pytest.raises(InputError, match=phrase):
        load_machine(tmp_path / "linac.toml")


def test_an_unknown_key_is_not_told_to_be_generic(tmp_path):
    (tmp_path / "linac.toml").write_text('like = "hd120"\ngenerik = true')
    with pytest.raises(InputError, match="unknown key") as raised:
        load_machine(tmp_path / "linac.toml")
    assert "generic" not in str(raised.value)


def test_a_file_of_version_1_has_the_usual_limits(tmp_path):
    speeds = "leaf_mm_per_second = 25\nmu_per_minute = 600\ngantry_deg_per_second = 6"
    leaves = "leaves = [[80, 5]]\nleast_gap_mm = 1\nspan_mm = 150\novertravel_mm = 200\ntransmission = 0.01"
    (tmp_path / "linac.toml").write_text(f'name = "Old"\nx_jaws = true\n{speeds}\n{leaves}')
    machine = load_machine(tmp_path / "linac.toml")
    assert (machine.least_mu_per_deg, machine.x_jaw_overtravel_mm, machine.parked_gap_mm) == (0.1, 20, 0)


def test_the_bundled_beam_gives_a_centigray_for_each_mu_at_its_maximum():
    [doses] = in_tank(GENERIC, [Probe(Kind.DEPTH_DOSE, (100, 100), 985, np.arange(15.0, 30))], 1)
    assert doses[0] == pytest.approx(0.01, rel=1e-3) and doses.max() < 0.01003


def test_the_bundled_beam_is_near_another_makers_linac(outside_data, tmp_path):
    """By way of the manual's beam.toml."""
    text = example("guides/commissioning.md", "[output]")
    for name, file in {"depth_doses.asc": "P06_Open_OPD_2.ASC", "profiles.mcc": "P06_Open_OPP.ASC"}.items():
        text = text.replace(name, (outside_data.resolve() / "beams/mppg" / file).as_posix())
    (tmp_path / "beam.toml").write_text(text)
    request = read_request(tmp_path / "beam.toml", "Linac")
    curves = [curve for curve in curves_of(request) if curve.probe.sides_mm[0] in (40, 120)]
    agreements, _ = compared(GENERIC, curves, request, 1)
    differences = [difference for each in agreements for difference in each.differences]
    assert len(agreements) == 7 and {each.region for each in differences} == set(Region)
    most = {Region.HIGH_DOSE: 3, Region.PENUMBRA: 1, Region.TAIL: 1}  # its beam is a little softer
    assert [each for each in differences if abs(each.value) > most[each.region]] == []
