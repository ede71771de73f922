"""A Sphinx extension for what a reader takes away from the book: a notebook, and the package that runs it."""

import base64
import shutil
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder
from sphinx.application import Sphinx
from sphinx.config import Config

# A browser shows a linked file on disk, and does not save it, so the button carries the notebook itself.
SAVE_NOTEBOOK = """
addEventListener("DOMContentLoaded", () => {{
  const button = document.querySelector(".btn-download-source-button");
  button.href = "data:application/x-ipynb+json;base64,{content}";
  button.download = "{name}";
  button.removeAttribute("target");
}});
"""


def offer_wheel(app: Sphinx, config: Config) -> None:
    """Build the package, for pages to link to as `{{ wheel }}`."""
    folder = Path(app.srcdir, "_build", "wheel")
    shutil.rmtree(folder, ignore_errors=True)
    (wheel,) = WheelBuilder(str(app.srcdir)).build(directory=str(folder), versions=["standard"])
    name = Path(wheel).name
    config.myst_substitutions["wheel"] = f"{{download}}`{name} </_build/wheel/{name}>`"
    config.myst_substitutions["install_wheel"] = f'`pip install "./{name}[notebook]"`'


def embed_notebook(app: Sphinx, page: str, *_: object) -> None:
    source = Path(app.srcdir, f"{page}.ipynb")
    if source.exists():
        content = base64.b64encode(source.read_bytes()).decode()
        app.add_js_file(None, body=SAVE_NOTEBOOK.format(content=content, name=source.name))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", offer_wheel)
    app.connect("html-page-context", embed_notebook)
    return {"parallel_read_safe": True}
