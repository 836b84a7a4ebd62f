"""What the site needs beyond Sphinx's own extensions. Nothing here uses the network."""

import html
import io
import math
import re
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from docutils import nodes
from latex2mathml.converter import convert

from nx_bridges._utils import display

CODE_OR_PICTURE = re.compile(
    r"(?P<skipped><!-- not run -->\n)?```python\n(?P<code>.*?)```|<!-- picture: (?P<alt>.*?) -->",
    re.DOTALL,
)
BUILT_BY_THE_PACKAGE = (
    "Result", "Simulation", "Validation", "Arrays", "FitReport", "Score", "Intervals",
    "ParameterFit",
)  # fmt: skip


def draw_pictures(app, page, source):
    """Replace each ``<!-- picture: description -->`` by the figure that the code above it draws."""
    if not re.search(r"^<!-- picture: ", source[0], re.MULTILINE):
        return
    folder, namespace = Path(app.srcdir, "generated"), {}
    folder.mkdir(exist_ok=True)
    names = (f"{page}_{number}.png" for number in range(1, 100))

    def run_or_draw(match):
        if match["alt"] is None:
            if not match["skipped"]:
                exec(match["code"], namespace)
            return match[0]
        if not plt.get_fignums():
            raise ValueError(f"{page}: no code draws the picture {match['alt']!r}.")
        name = next(names)
        plt.savefig(folder / name, dpi=110, bbox_inches="tight")
        plt.close("all")
        return f"![{match['alt']}](generated/{name})"

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), redirect_stdout(io.StringIO()):
        source[0] = CODE_OR_PICTURE.sub(run_or_draw, source[0])
    plt.close("all")


def embed_maps(block, block_vars, gallery_conf):
    """Show an interactive map in the gallery, if an example has just written it to ``page``."""
    page = block_vars["example_globals"].pop("page", None)
    if page is None:
        return ""
    frame = Path(block_vars["target_file"]).with_suffix(".frame")
    content = html.escape(page.read_text(encoding="utf-8"))
    tag = f'<iframe class="map" title="An interactive map" srcdoc="{content}"></iframe>'
    frame.write_text(tag, encoding="utf-8")
    return f"\n.. raw:: html\n   :file: {frame.name}\n\n"


def write_formula(translator, node):
    """Write TeX as MathML, which browsers draw without any script."""
    is_block = isinstance(node, nodes.math_block)
    for formula in filter(str.strip, node.astext().split("\n\n")):
        mathml = convert(formula, display="block" if is_block else "inline")
        translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def hide_constructor(app, what, name, *_):
    """Show no arguments for the classes that users receive but never build."""
    return ("", None) if what == "class" and name.endswith(BUILT_BY_THE_PACKAGE) else None


def setup(app):
    plt.switch_backend("agg")
    display._LONG = math.inf  # Else a slow machine would put progress bars into the gallery.
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", draw_pictures)
    app.connect("autodoc-process-signature", hide_constructor, priority=100)
