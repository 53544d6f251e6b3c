"""A report as one HTML file that needs no other file and no network."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from io import BytesIO

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from jinja2.filters import do_forceescape, do_mark_safe
from PIL import Image
from plotly.offline import get_plotlyjs

from rtplugin.report.content import CODE_WORD, INK, NOTICE, RULE, TINT, Picture, Report
from rtplugin.report.figures.canvas import Pixels


def render_html(report: Report) -> str:
    blocks = (block for section in report.sections for block in section.blocks)
    is_live = any(isinstance(block, Picture) and block.live for block in blocks)
    return render("rtplugin.report", "report.html.jinja", live_scripts() if is_live else [], report=report)


def render(package: str, template: str, scripts: list[str], **facts: object) -> str:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package, "."), PackageLoader("rtplugin.report.viewer", ".")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(kind=lambda block: type(block).__name__, data_uri=data_uri, digest=_digest)
    environment.filters.update(prose=_prose)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    look = {"notice": NOTICE, "ink": INK, "tint": TINT, "rule": RULE}
    return environment.get_template(template).render(scripts=scripts, **look, **facts)


def live_scripts() -> list[str]:
    names = "viewer/controls.js", "viewer/planes.js", "viewer/leaves.js", "charts/charts.js"
    return [
        get_plotlyjs(),
        *(files("rtplugin.report").joinpath(n).read_text(encoding="utf-8") for n in names),
    ]


def _prose(text: str) -> str:
    return do_mark_safe(CODE_WORD.sub(r"<code>\1</code>", str(do_forceescape(text))))


def _digest(script: str) -> str:
    """By which the page's security policy lets this script run, and no other."""
    return b64encode(sha256(script.encode()).digest()).decode()


def data_uri(pixels_rgb: Pixels) -> str:
    png = BytesIO()
    Image.fromarray(pixels_rgb).save(png, format="png", compress_level=3)
    return f"data:image/png;base64,{b64encode(png.getvalue()).decode()}"
