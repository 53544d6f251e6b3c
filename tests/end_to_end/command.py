"""Run the real command in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

SAMPLE = Path(__file__).parents[2] / "sample_data"
DICOM, MATRIX, PROTOCOL = SAMPLE / "dicom", SAMPLE / "dij.mat", SAMPLE / "protocol.toml"
RESULT_FILES = {
    "rtdose.dcm",
    "rtplan.dcm",
    "report.html",
    "scene.bin",
    "report.pdf",
    "dvh.csv",
    "fluence.npy",
    "result.json",
}


def command_line(*arguments):
    return [sys.executable, "-m", "rtplugin", *map(str, arguments)]


def run(*arguments, **options):
    return subprocess.run(command_line(*arguments), capture_output=True, encoding="utf-8", **options)


def result_in(folder):
    return json.loads((folder / "result.json").read_bytes())


def snapshot(folder):
    """Everything below a folder, hidden or not."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused(finished, *phrases):
    assert finished.returncode == 2, finished.stderr
    assert finished.stdout == ""
    [message] = finished.stderr.splitlines()
    assert message.startswith("Error: ")
    for phrase in phrases:
        assert phrase.lower() in message.lower()
