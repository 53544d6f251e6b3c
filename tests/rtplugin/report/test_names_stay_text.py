"""Names that look like markup, formulas or paths, from a DICOM study through the real commands."""

import csv
import json

import pydicom
import pytest

from tests.converters.dicom.export import specimens
from tests.end_to_end.command import DICOM, MATRIX, RESULT_FILES, result_in, run
from tests.rtplugin.report.on_screen import DVH, SLICES, OnScreen

NAMES = {
    "PTV": "</script><script>alert(1)</script><!--",
    "SpinalCord": "=cmd()",
    "Heart": "$x_1$ %{y} {{7*7}} &amp; &#60;",
    "Lung_L": "../../left",
    "Lung_R": "脊髄 Лёгкое رئة",
    "Body": '<a href="x">a</a><br><b>b</b><img src=x onerror=alert(2)>',
}
PATIENT = "<script>=cmd()^$x_1$^../../山田"


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """Deep enough that a file named `../../left` would still be found."""
    place = tmp_path_factory.mktemp("names") / "a" / "b"
    (place / "study").mkdir(parents=True)
    for path in DICOM.iterdir():
        dataset = pydicom.dcmread(path)
        dataset.SpecificCharacterSet, dataset.PatientName = "ISO_IR 192", PATIENT
        for roi in dataset.get("StructureSetROISequence", ()):
            roi.ROIName = NAMES[roi.ROIName]
        dataset.save_as(place / "study" / path.name)
    target, organ = (json.dumps(NAMES[name]) for name in ("PTV", "SpinalCord"))
    (place / "protocol.toml").write_text(
        f"[structures.{target}]\ndose = [40, 50, 60]\ngoals = ['D50% >= 20 Gy']\n"
        f"[structures.{organ}]\ndose = [0, 0, 15, 45]\n"
    )
    for command in (
        ("plan", "study", MATRIX, "-p", "protocol.toml", "-o", "out"),
        ("convert", "study", "--to", "dicom", "-o", "copy"),
    ):
        finished = run(*command, cwd=place)
        assert finished.returncode == 0, finished.stderr
        assert "山田" not in finished.stdout + finished.stderr
    return place


def test_in_files(place, tool):
    out, names = place / "out", set(NAMES.values())
    made = {path.relative_to(place.parents[1]).as_posix() for path in place.parents[1].rglob("*")}
    assert {path for path in made if not path.endswith(".dcm")} == {"a", "a/b"} | {
        f"a/b/{name}"
        for name in ("study", "copy", "out", "protocol.toml", *(f"out/{name}" for name in RESULT_FILES))
        if not name.endswith(".dcm")
    }
    assert not any("left" in path or "山田" in path for path in made)
    assert set(result_in(out)["structures"]) == names
    titles = next(csv.reader((out / "dvh.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert set(titles) == {"dose_gy", "'=cmd()"} | names - {"=cmd()"}

    for path in (out / "rtdose.dcm", out / "rtplan.dcm", place / "copy/rtstruct.dcm"):
        assert pydicom.dcmread(path).PatientName == PATIENT
    dump = "\n".join(specimens.run(tool("dcmdump"), "+L", place / "copy/rtstruct.dcm"))
    assert all(f"[{name}]" in dump for name in (*names, PATIENT))

    pdf = " ".join(" ".join(specimens.run(tool("pdftotext"), out / "report.pdf", "-")).split())
    assert all(name in pdf for name in names if name.isascii()) and "Лёгкое" in pdf
    for name in ("report.html", "result.json"):
        text = (out / name).read_text(encoding="utf-8")
        assert "山田" not in text and json.dumps("山田")[1:-1] not in text


def test_in_the_browser(place, visit):
    page = visit(place / "out/report.html")
    dvh, viewer = OnScreen(page, DVH), OnScreen(page, SLICES)
    assert set(viewer.section.locator(".switches label").all_text_contents()) == set(NAMES.values())
    assert set(NAMES.values()) <= set(page.locator("td").all_text_contents())
    for name in NAMES.values():
        dvh.press("None")
        dvh.switch(name)
        assert dvh.read(0.5, 99).startswith(name)
        assert page.locator("main a[href], main svg a, main b, img[onerror]").count() == 0
