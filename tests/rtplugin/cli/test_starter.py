import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

from rtplugin.cli.starter import starter_protocol
from rtplugin.protocol import parse_protocol
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Contours, Slab

BOX = Contours((Slab(0, -1, 1, shapely.box(0, 0, 10, 20)),))


def starter_for(*structures, fractions=None):
    numbered = tuple(Structure(name, n, shape, role) for n, (name, role, shape) in enumerate(structures))
    return parse_protocol(starter_protocol(Case(numbered, fractions=fractions)))


@given(st.text(min_size=1).filter(lambda name: name == name.strip()))
@example('PTV 59.4 "boost" \\ [new] #1')
@example("脊髄\n[x]\x7f😀")
def test_any_name_survives(name):
    protocol = starter_for((name, "target", BOX), (name + "2 shell", "other", BOX), (name + "3", "body", BOX))
    assert [structure.name for structure in protocol.structures] == [name, name + "3"]
    assert protocol.structures[1].exclude == (name,)


def test_an_unmarked_target_is_found_by_name_and_empty_structures_are_left_out():
    empty = Contours(())
    protocol = starter_for(
        ("PTV old", "target", empty), ("CTV", "other", BOX), ("ptv", "other", BOX), ("Lens", "organ", empty)
    )
    assert [structure.name for structure in protocol.structures] == ["ptv"]


def test_unknown_names_are_guessed_to_be_organs_only_when_the_input_marks_none():
    names = ("Parotid (R)", "PTV Shell 15 mm", "External Ring 20 mm", "Couch", "Hearing nerve")
    unmarked = [("PTV", "target", BOX), *((name, "other", BOX) for name in names)]
    guessed, marked = starter_for(*unmarked), starter_for(*unmarked, ("Lens", "organ", BOX))
    assert [each.name for each in guessed.structures] == ["PTV", "Parotid (R)", "Hearing nerve"]
    assert [each.name for each in marked.structures] == ["PTV", "Parotid (R)", "Lens"]


def test_fractions_are_stated_only_when_the_input_lacks_them():
    assert starter_for(("PTV", "target", BOX)).fractions == 25
    assert starter_for(("PTV", "target", BOX), fractions=30).fractions is None


def test_no_structures():
    with pytest.raises(InputError, match="RTSTRUCT"):
        starter_for()


def goals_of(protocol):
    return {each.name: [(g.metric.kind, g.bound) for g in each.goals] for each in protocol.structures}


def test_each_structure_gets_what_suits_it():
    speck = Contours((Slab(0, -1, 1, shapely.box(0, 0, 1, 1)),))
    organs = ("GTV-1", "PTV-1", "Myelon", "Cord PRV", "Lt Parotid", "contrast", "Core", "Lungs-GTV")
    protocol = starter_for(*((name, "organ", BOX) for name in organs), ("M1", "organ", speck))
    assert goals_of(protocol) == {
        "PTV-1": [("dose_at_percent", 47.5), ("dose_at_percent", 53.5)],
        "Myelon": [("max", 45)],
        "Lt Parotid": [("mean", 26)],
        "Core": [("mean", 25)],
    }
    assert [each.exclude for each in protocol.structures[1:3]] == [(), ("PTV-1",)]


@pytest.mark.parametrize(
    ("names", "covered_gy"),
    [
        ("PTV_5400|CTV70|PTV70|PTV70_opt|PTV_all", {"PTV70": 66.5, "PTV_5400": 51.3}),
        ("GTV1|PTV1|PTV2|PTV_total", {"PTV1": 47.5, "PTV2": 47.5}),
    ],
)
def test_dose_levels_and_lesions_are_read_from_the_names(names, covered_gy):
    protocol = starter_for(*((name, "target", BOX) for name in names.split("|")))
    assert {name: goals[0][1] for name, goals in goals_of(protocol).items()} == covered_gy


def test_with_no_ct_the_body_and_the_lungs_get_densities():
    protocol = starter_for(("PTV", "target", BOX), ("Lt Lung", "organ", BOX), ("Outline", "body", BOX))
    assert protocol.beams and [each.density for each in protocol.structures] == [None, 0.26, 1]
