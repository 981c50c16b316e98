"""The encoding of a text file."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers import limits

WESTERN = "cp1252"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPELLING = {
    "cp1251": rb"(?=.*[\xc0\xc5\xc8\xce\xd3\xdd-\xe0\xe5\xe8\xee\xf3\xfb\xfd-\xff\xb3])"
    rb"[\xc0-\xdf\xa8\xb2]?[\xe0-\xff\xb8\xb3\xba\xbf]+",
    "cp1253": rb"(?=.*[\xa2\xb8-\xbf\xdc-\xdf\xfc-\xfe])"
    rb"[\xa2\xb8-\xd9]?[\xdc-\xdf\xe1-\xf1\xf3-\xfe]+\xf2?",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc]|[\x40-\x7e])+",
    "gbk": rb"(?:[\xa1\xa3\xb0-\xd7][\xa1-\xfe]|[\x40-\x7e])+",
    "cp949": rb"(?:[\xa1\xb0-\xc8][\xa1-\xfe]|[\x40-\x7e])+",
    "cp950": rb"(?:[\xa1-\xc6][\x40-\xfe]|[\x40-\x7e])+",
}
"""A pattern for the bytes of an ordinary word, for each code page that is not Latin."""
_CODE_PAGES = (WESTERN, *_SPELLING, "cp1250", "cp1254", "cp1257", "cp1255", "cp1256", "cp874")
_CODE_PAGES += ("iso8859_2", "koi8_r", "cp866", "cp850", "euc_jp", "mac_roman")
_GARBLED = re.compile(
    r"[^\x00-\x7f]{3}|[a-z\xdf-\xff][\xc0-\xd6\xd8-\xde\u0178\u017d\u0160\u0152]"
    r"|[^\W\d_][\xa1-\xaf\xb1\xb3\xb6\xb8\xb9\xbb-\xbf][a-z]|[\ufffd\u0192\u2020\u2021\u2030]"
    r"|(?<![^\W\d_])[\xa1-\xaf\xbb-\xff\u0152-\u02dc\u2018-\u203a]{2}(?![^\W\d_])"
)


def detect_encoding(path: Path) -> str:
    """The encoding that a byte-order mark or the zero bytes of UTF-16 show; else UTF-8 if the file
    is valid as that, else Windows-1252."""
    with path.open("rb") as stream:
        head = stream.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
                if 2 * zeros.count(0) > len(zeros) and b"\0\0\0" not in head:
                    return encoding
        if re.search(rb"[\0-\x08]", head.rstrip(b"\0")) or head.startswith(b"\0"):
            raise InputError(f"{path}: this is not a text file; save it as text, in UTF-8")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = stream.read(limits.MIB)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return WESTERN
    return "utf-8"


def is_garbled(word: str) -> bool:
    """Whether a word looks like another alphabet that was decoded as Windows-1252."""
    return _GARBLED.search(word) is not None


def guess_code_page(path: Path, names: Collection[str]) -> str:
    """The code page of a file that is not Unicode: the one under which most `names` are found.

    Without such names it is Windows-1252, unless that garbles words which exactly one other
    code page spells in an ordinary way.
    """
    with path.open("rb") as stream:
        head = stream.read(limits.MIB // 8)
    foreign = [name for name in names if not name.isascii()][:50]

    def found(page: str) -> int:
        text = head.decode(page, "replace")
        return sum(len(name) for name in foreign if name in text)

    if foreign and found(best := max(_CODE_PAGES, key=found)):
        return best
    words = set(re.findall(rb"[\x81-\xff][\x40-\x5a\x61-\xff]*", head)[:200])
    words = {
        word for word in words if len(word) > 3 and is_garbled(word.decode(WESTERN, "replace"))
    }
    fitting = [
        page
        for page, spelling in _SPELLING.items()
        if all(re.fullmatch(spelling, word, re.DOTALL) for word in words)
    ]
    return fitting[0] if len(fitting) == 1 else WESTERN


def other_spellings(word: str) -> list[str]:
    """How a garbled word reads in other code pages, for the user to choose from."""
    spellings = []
    for page in _CODE_PAGES[1:9]:
        with suppress(UnicodeError):
            spellings.append(f'"{page}" for {word[:20].encode(WESTERN).decode(page)!r}')
    return spellings
