"""Draw the pictures of the README and the gallery anew: python scripts/gallery.py [NAME ...]"""

import io
import sys
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import parcpm

GALLERY = Path(__file__).resolve().parents[1] / "docs/gallery"
DOTS_AN_INCH = 100
FRONT_PAGE = "nematic"
"""The example whose heading and first row of panels the README shows."""


def save_small(picture: Image.Image, path: Path) -> None:
    picture.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


for name in sys.argv[1:] or parcpm.examples():
    figure, stream = parcpm.invert(parcpm.example(name)).plot(), io.BytesIO()
    figure.savefig(stream, dpi=DOTS_AN_INCH)
    report = Image.open(stream)
    save_small(report, GALLERY / f"{name}.png")
    if name == FRONT_PAGE:
        bottom = (1 - figure.axes[0].get_position().y0) * report.height + 0.42 * DOTS_AN_INCH
        save_small(report.crop((0, 0, report.width, round(bottom))), GALLERY.parent / "demo.png")
    if name == "heater":
        stream, four = io.BytesIO(), parcpm.design(parcpm.example(name), 4, 0.005)
        four.plot().savefig(stream, dpi=DOTS_AN_INCH, bbox_inches="tight")
        save_small(Image.open(stream), GALLERY.parent / "design.png")
    pyplot.close("all")
