from importlib.util import find_spec

import pytest

from tests.conftest import unavailable


def computed(radiation):
    if not find_spec("pyRadPlan"):
        unavailable("the extra `pyradplan` is not installed (docs/guides/hosts.md)")
    from tests.rtplugin.hosts.phantom import SHIFTS, phantom

    return phantom(radiation, SHIFTS)


@pytest.fixture(scope="session")
def photons():
    return computed("photons")


@pytest.fixture(scope="session")
def protons():
    """With pyRadPlan's default, a constant RBE of 1.1."""
    return computed("protons")


@pytest.fixture(params=["photons", "protons"])
def either(request):
    return request.getfixturevalue(request.param)
