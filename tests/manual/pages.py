"""The code blocks of the manual's pages, and the comment on the line before each.

| comment                    | the block                                                     |
| none                       | is run if `sh` or `python`; is expected output if `text`      |
| exit N                     | is `sh`, and ends with that code                              |
| on N ranks                 | is a Python script of its own, and is run under mpirun        |
| file: NAME                 | is saved under that name                                      |
| into: NAME                 | is TOML; it is merged into that case, which is then checked   |
| from: PATH                 | has only lines of that file of the project                    |
| not run: installs          | is left to the tests of packaging                             |
| not run: needs a cluster   | is left to the tests under SLURM                              |
"""

import re
from typing import NamedTuple

from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^(?:<!-- (.*) -->\n)?[ ]*```(\w*)\n((?s:.*?))^[ ]*```$", re.MULTILINE)
_NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"


class Block(NamedTuple):
    comment: str
    language: str
    code: str


def blocks_of(page):
    return [Block(*found) for found in _BLOCK.findall(page.read_text("utf-8"))]


def is_printed(line, output):
    """Whether the output has the line. A decimal fraction may differ by 5 in its last digit."""
    parts = re.split(_NUMBER, line.strip())
    pattern = _NUMBER.join(map(re.escape, parts[::2]))

    def agree(shown, printed):
        if "." not in shown:
            return shown == printed
        digits, _, exponent = shown.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        return abs(float(shown) - float(printed)) <= 5 * unit

    return any(
        all(map(agree, parts[1::2], found.groups())) for found in re.finditer(pattern, output)
    )
