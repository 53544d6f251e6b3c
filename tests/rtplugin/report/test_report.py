import re
import warnings
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import shapely
from matplotlib.image import imread

from rtplugin.report.colours import line_styles
from rtplugin.report.content import Cell, Listing, Paragraph, Picture, Report, Section, Table
from rtplugin.report.dose_sections import goals_section
from rtplugin.report.figures.fluence import draw_fluence, fluence_map
from rtplugin.report.figures.planes import VIEWS, draw_planes
from rtplugin.report.files import write_report
from rtplugin.report.fonts import spell
from rtplugin.report.html import live_scripts
from rtplugin.report.pdf import render_pdf
from rtplugin.report.plan_report import plan_report
from rtplugin.report.scene import outline, sample_image, scene_of
from rtplugin_converters.case import Beam
from rtplugin_converters.dicom.export.outlines import slabs_of
from rtplugin_converters.geometry import Volume
from tests.converters.dicom.export.specimens import DOSE_GRID, coordinates, ramp, ring_zyx, run, specimen
from tests.rtplugin.output.made_plans import made_plan


def pdf_text(tool, path):
    return "\n".join(run(tool("pdftotext"), "-layout", path, "-"))


def test_names_stay_text_and_nothing_else_is_touched(tmp_path, tool, caplog):
    plan = made_plan(("_x $x_1$ <script>", "脊髄 \\frac{", "x"), warnings=("<b>mind</b>",))
    settings = matplotlib.rcParams.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_report(plan_report(plan), tmp_path)
    assert not caplog.records
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    html, pdf = (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        pdf_text(tool, tmp_path / "report.pdf"),
    )
    assert html.count("<script>") == len(live_scripts())
    html = re.sub("(?s)<script>.*?</script>", "", html)
    assert "_x $x_1$ &lt;script&gt;" in html and "脊髄" in html and "<b>" not in html
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', html)} == {"data:"}
    assert "_x $x_1$ <script>" in pdf and spell("脊髄").replace("脊髄", "") + " \\frac{" in pdf  # or drawn
    titles = re.findall("<h2>(.*)</h2>", html)
    assert titles[:3] == ["Goals and limits", "Warnings", "Dose-volume histogram"]
    assert [line.strip() for line in pdf.splitlines() if line.strip() in titles] == titles
    assert all("research use only" in text for text in (html, pdf))


def test_a_key_is_set_as_code(tmp_path, tool):
    sections = [Section("Warnings", [Paragraph("Set `max_mu` <b>.", "warn"), Listing("# `dose`")])]
    write_report(Report("Plan", "", Paragraph("Optimal"), "`surprise` only checks.", sections), tmp_path)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<code>surprise</code> only" in html and "Set <code>max_mu</code> &lt;b&gt;." in html
    pdf = pdf_text(tool, tmp_path / "report.pdf")
    assert "surprise only" in pdf and "Set max_mu <b>." in pdf
    assert "# `dose`" in html and "`dose`" in pdf


def test_the_verdict_counts_missed_goals():
    verdict = plan_report(made_plan()).verdict
    assert verdict == Paragraph("Optimal plan · 1 of 2 goals met · 1 of 1 limit kept", "warn")


@pytest.mark.parametrize("colour_rgb", [None, (222, 40, 40)])
def test_no_second_structure_is_drawn_in_the_targets_red(colour_rgb):
    ring, part, wedge = made_plan().assessment.structures
    styles = line_styles(
        [ring, part, replace(wedge, structure=replace(wedge.structure, colour_rgb=colour_rgb))]
    )
    assert [style.colour for style in styles.values()] == ["#dc2828", "#dc2828", "#1f77b4"]
    assert [style.dashed for style in styles.values()] == [False, True, False]


def test_a_near_miss_is_not_rounded_into_a_pass():
    assessment = made_plan().assessment
    missed = replace(assessment.goals[0], value=19.9996, met=False)
    row = goals_section(replace(assessment, goals=(missed,))).blocks[0].rows[0]
    assert [cell.text for cell in row[3:5]] == ["19.9996 Gy", "-0.0004 Gy"]


def test_a_long_table_continues_under_its_header(tmp_path, tool):
    rows = [(Cell(f"row{i:03} " + "word " * (i % 40)), Cell(f"end{i:03}")) for i in range(90)]
    report = Report("T", "", Paragraph("V"), "", [Section("S", [Table(("Name", "Value"), rows)])])
    (tmp_path / "long.pdf").write_bytes(render_pdf(report))
    text = pdf_text(tool, tmp_path / "long.pdf")
    assert re.findall(r"row(\d+).*end\1", text) == [f"{i:03}" for i in range(90)]
    assert text.count("word") == sum(i % 40 for i in range(90))
    assert text.count("Name") == text.count("Page ") > 2


def test_a_cell_or_a_line_longer_than_a_page_loses_nothing(tmp_path, tool):
    table = Table(("Name", "Value"), [(Cell("first"), Cell("1")), (Cell("word " * 1500), Cell("z" * 900))])
    report = Report("T", "", Paragraph("V"), "", [Section("S", [table, Listing("  k = 1\n" + "q " * 4000)])])
    (tmp_path / "tall.pdf").write_bytes(render_pdf(report))
    text = pdf_text(tool, tmp_path / "tall.pdf")
    assert [text.count(piece) for piece in ("word", "z", "q")] == [1500, 900, 4000]
    assert all(page.count("Name") <= 1 and page.count("Page ") == 1 for page in text.split("\f")[:-1])


def test_markup_stays_text_and_no_script_is_lost(tmp_path, tool):
    names = ["<b>a</b> &amp; &#60;", '<img src="x"/></font></para>', "Лёгкое λ", "\ue123", "رئة يسرى"]
    report = Report(names[0], "", Paragraph(names[1]), "", [Section("S", [Paragraph(n) for n in names])])
    (tmp_path / "names.pdf").write_bytes(render_pdf(report))
    text = pdf_text(tool, tmp_path / "names.pdf")
    assert [text.count(name) for name in (*names[:3], "[U+E123]")] == [2, 2, 1, 1]
    kinds = [line.split()[2] for line in run(tool("pdfimages"), "-list", tmp_path / "names.pdf")[2:]]
    assert kinds.count("image") == 1  # the Arabic, joined and in its own direction


def test_the_pdf_does_not_mirror_pictures(tmp_path, tool):
    pixels = np.zeros((40, 80, 3), np.uint8)
    pixels[..., 2], pixels[:10, :10] = 255, (255, 0, 0)
    report = Report("T", "", Paragraph("V"), "", [Section("S", [Picture([pixels], "")])])
    (tmp_path / "one.pdf").write_bytes(render_pdf(report))
    run(tool("pdftoppm"), "-r", 40, "-png", "-singlefile", tmp_path / "one.pdf", tmp_path / "page")
    page = imread(tmp_path / "page.png")[..., :3]
    corner, rest = (np.argwhere((page == rgb).all(axis=2)).mean(axis=0) for rgb in ((1, 0, 0), (0, 0, 1)))
    assert (corner < rest).all()


def test_a_hot_spot_at_the_left_front_and_top_is_drawn_there():
    plan = made_plan()
    x, y, z = coordinates(DOSE_GRID)
    dose = Volume(DOSE_GRID, 1 + 3 * np.exp(-((x - 34) ** 2 + (y - 24) ** 2 + (z + 40) ** 2) / 150))
    scene = scene_of(replace(plan.assessment, dose=dose, structures=()), replace(plan.case, ct=None))
    pixels = draw_planes(scene, {})
    for view in VIEWS:
        left, bottom, width, height = (round(200 * inches) for inches in view.box)
        panel = pixels[::-1][bottom : bottom + height, left : left + width].astype(int)
        up, across = np.nonzero(panel[..., 0] > 3 * panel[..., 1] + 10)
        sides = {view.letters[int(across.mean() > width / 2)], view.letters[2 + (up.mean() < height / 2)]}
        assert sides == {"Axial": {"L", "A"}, "Coronal": {"L", "S"}, "Sagittal": {"A", "S"}}[view.name]
        assert np.ptp(up) == pytest.approx(np.ptp(across), rel=0.2)


def test_planes_are_sampled_by_position():
    found = sample_image(ramp(), [np.array([3.3, 500]), np.array([41.0]), np.array([-50.2])])
    np.testing.assert_allclose(found, [40 + 0.3 * 3.3 + 0.2 * 41 - 0.35 * 50.2, np.nan])


@pytest.mark.parametrize(
    ("normal", "at_mm", "index", "pixel_mm2"), [(0, -13, 9, 7.5), (1, 36, 8, 5), (2, -57.5, 5, 6)]
)
def test_outlines_enclose_the_cut_voxels(normal, at_mm, index, pixel_mm2):
    rings = outline(slabs_of(specimen().structures[0].shape), normal, at_mm)
    enclosed = shapely.Polygon()
    for ring in rings:
        enclosed ^= shapely.Polygon(ring)
    assert enclosed.area == pytest.approx(ring_zyx().take(index, axis=2 - normal).sum() * pixel_mm2)


def test_spots_that_share_a_position_add_up():
    beam = Beam(np.array([3, 1, 2]), positions_mm=np.array([(0.0, 4), (6, 4), (0, 4)]))
    shown = fluence_map(1, beam, np.array([100.0, 1, 2, 4]))
    assert shown.weights.tolist() == [6, 1]
    assert shown.squares_mm[1].tolist() == [[3, 1], [9, 1], [9, 7], [3, 7]]


@pytest.mark.parametrize(("beams", "pictures"), [(0, 1), (1, 1), (30, 2)])
def test_any_number_of_beams_fits_on_pages(beams, pictures):
    made = [
        Beam(np.array([i]), 12.0 * i, 10, positions_mm=np.ones((1, 2)) if i % 2 else None)
        for i in range(beams)
    ]
    drawn = draw_fluence(np.zeros(30), made)
    assert len(drawn) == pictures
    assert all(pixels.shape[0] < pixels.shape[1] for pixels in drawn)
