"""The searches on a function whose minimum is known, and the sampling that makes real ones cheap."""

import math
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import KDTree

from rtplugin.angles.cache import Cache, Spent
from rtplugin.angles.candidates import ComputedBeams, GivenBeams, apart_deg
from rtplugin.angles.searches import SEARCHES, Walker
from rtplugin.angles.trial import thinned
from rtplugin.protocol.requests import BeamSetup
from rtplugin_converters.case import Beam, Case
from rtplugin_converters.sampling import Samples

BEST_DEG = np.array([5.0, 141.0])
ANY = ComputedBeams(
    Case(), None, (), SimpleNamespace(fault=lambda _: "", engine=SimpleNamespace(setup=BeamSetup()))
)


def bowl(choice, seconds):
    away_deg = min(math.hypot(*apart_deg(order, BEST_DEG)) for order in (choice, choice[::-1]))
    return 1 + (away_deg / 90) ** 2


def given_beams(gantry):
    return GivenBeams(
        Case(beams=tuple(Beam(np.array([n]), angle) for n, angle in enumerate(gantry))), None, ()
    )


def searched(name, function=bowl, candidates=ANY, seed=0, evaluations=1200, **steps):
    cache = Cache(candidates, function, most_evaluations=evaluations)
    with suppress(Spent):
        SEARCHES[name](Walker(cache, np.array([330.0, 200.0]), np.random.default_rng(seed), **steps))
    return cache


@pytest.mark.parametrize("name", SEARCHES)
def test_each_finds_the_minimum_across_zero_degrees(name):
    near_deg = 12 if name in ("SA", "random") else 2  # these two never take small steps
    assert searched(name).ranking[0] == pytest.approx(BEST_DEG, abs=near_deg)


@pytest.mark.parametrize("name", sorted(set(SEARCHES) - {"SD"}))
def test_a_seed_repeats_and_the_budget_holds(name):
    first, again, other = (list(searched(name, seed=seed, evaluations=60).values) for seed in (1, 1, 2))
    assert first == again != other and len(first) <= 60


def test_no_two_searches_are_the_same():
    paths = [tuple(searched(name, evaluations=100).values) for name in SEARCHES]
    paths += [
        tuple(searched("SA", evaluations=100, **steps).values)
        for steps in [{"uniform": True}, {"step_deg": 9}]
    ]
    assert len(set(paths)) == len(paths)


@pytest.mark.parametrize("name", sorted(set(SEARCHES) - {"SD"}))
def test_a_start_with_no_plan_is_left_behind(name):
    cache = searched(
        name, lambda choice, _: bowl(choice, _) if bowl(choice, _) < 1.3 else np.inf, evaluations=300
    )
    assert np.isfinite(min(cache.values.values()))


@pytest.mark.parametrize("name", sorted(set(SEARCHES) - {"SD"}))
def test_few_candidates_end_a_search_by_themselves(name):
    cache = searched(name, candidates=given_beams([0, 70, 150, 200, 320]), evaluations=np.inf)
    assert len(cache.values) <= 10 and cache.ranking[0] == (0, 150)


@given(
    st.lists(st.floats(-720, 720), min_size=1, max_size=4),
    st.sampled_from([[0, 10, 20, 350], [5, 5, None, 9]]),
)
def test_no_beam_is_chosen_twice(angles, gantry):
    candidates = given_beams(gantry)
    choice = candidates.nearest(np.array(angles))
    assert len(set(choice)) == len(angles) and set(choice) <= set(candidates.places_deg)


@given(st.integers(0, 100), st.integers(300, 6000))
def test_thinning_keeps_volume_and_means_and_favours_the_target(seed, most):
    rng = np.random.default_rng(seed)
    points_mm, volumes_cc = rng.uniform((-50, 0, 0), (150, 80, 40), (5000, 3)), rng.uniform(0.5, 1, 5000)
    few = thinned(
        Samples(sparse.eye_array(5000).tocsr(), volumes_cc, points_mm, 0), KDTree([(0, 0, 0)]), most
    )
    assert len(few.volumes_cc) == min(most, 5000)
    assert few.volumes_cc.sum() == pytest.approx(volumes_cc.sum())
    np.testing.assert_array_equal(few.operator @ points_mm, few.points_mm)
    centres = [np.average(p, 0, v) for p, v in [(few.points_mm, few.volumes_cc), (points_mm, volumes_cc)]]
    assert centres[0] == pytest.approx(centres[1], abs=4)
    assert most > 4000 or few.points_mm[:, 0].mean() < points_mm[:, 0].mean() - 5
