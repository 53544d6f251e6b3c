"""A dose's histograms and planes, as a notebook shows them."""

from html import escape

from rtplugin.evaluation.assessment import Assessment
from rtplugin.report.colours import line_styles
from rtplugin.report.figures.dvh import draw_dvh
from rtplugin.report.figures.planes import draw_planes
from rtplugin.report.html import data_uri
from rtplugin.report.scene import scene_of
from rtplugin_converters.case import Case


def pictures_html(assessment: Assessment | None, case: Case) -> str:
    """Still pictures, as a notebook that is not trusted runs no script."""
    if assessment is None:
        return ""
    styles = line_styles(assessment.structures)
    key = " &emsp;".join(
        f'<span style="color: {style.colour}">{"╍╍" if style.dashed else "━━"} {escape(label)}</span>'
        for label, style in styles.items()
    )
    dvh, planes = (
        f'<img alt="{title}" width="700" src="{data_uri(pixels)}">'
        for title, pixels in [
            ("Dose-volume histogram", draw_dvh(assessment, styles)),
            ("Dose distribution", draw_planes(scene_of(assessment, case))),
        ]
    )
    return f'{dvh}<p class="tex2jax_ignore mathjax_ignore">{key}</p>{planes}'
