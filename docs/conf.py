"""Sphinx's settings. The source is the project's top folder, so the pages' links need no change."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import parcpm

project = "parcpm"
author = "the parcpm authors"
copyright = f"2026, {author}"
release = parcpm.__version__

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "benchmarks/cases/README.md"]
exclude_patterns = [".*", "build", "out"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
html_theme = "furo"
html_title = f"parcpm {release}"
html_copy_source = False

LISTING_PAGES = ("README", "docs/gallery/README")
"""The pages whose table of other pages gives the site its contents."""


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page in LISTING_PAGES:
        listed = re.findall(r"^\| \[(.+?)\]\((\S+)\.(?:md|rst)\)", source[0], re.MULTILINE)
        entries = "".join(f"{title} <{target}>\n" for title, target in listed)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"
    elif page == "benchmarks/cases/README":
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copyfile(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
