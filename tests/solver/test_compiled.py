import os
import subprocess
import sys

import pytest

LOOP = """
from rtplugin_solver.linalg.compiled import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the cache's place there does not follow HOME")
@pytest.mark.parametrize("has_cache", [False, True])
def test_a_loop_runs_from_a_read_only_install_and_home(tmp_path, has_cache):
    """A file stands where each folder would be, as permissions do not stop root."""
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "temporary").mkdir()
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    places = {"HOME": "home", "XDG_CACHE_HOME": "home", "TMPDIR": "temporary"}
    places["NUMBA_CACHE_DIR"] = "cache" if has_cache else "home"
    environment = os.environ | {name: str(tmp_path / place) for name, place in places.items()}
    finished = subprocess.run([sys.executable, tmp_path / "loop.py"], env=environment, capture_output=True)
    assert finished.stdout.strip() == b"42", finished.stderr
    assert {path.parents[1].name for path in tmp_path.rglob("*.nbi")} == ({"cache"} if has_cache else set())
