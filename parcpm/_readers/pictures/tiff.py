"""TIFF files as stacks of pictures."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.files import parsing
from parcpm._readers.pictures.stacks import Stack, Window
from parcpm._types import Array


class _Complaints(logging.Handler):
    """Collects tifffile's warnings of damage that it skips, such as a broken list of pages."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.serious: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if any(sign in message for sign in ("page offset", "corrupt", "circular")):
            self.serious.append(message)


class TiffStack(Stack):
    form = "TIFF"

    def __init__(self, path: Path) -> None:
        self._path = path
        self._places: list[tuple[int, int]] = []
        with self._open() as file:
            first = file.pages[0]
            if first.axes not in ("YX", "SYX") or first.photometric == 3:
                raise InputError(
                    f"{path}: a colour picture holds no temperatures; export radiometric values"
                )
            self._declare(first.shape, first.dtype, path)
            planes = self.shape[0]
            for number, page in enumerate(file.pages):
                if page.is_reduced:
                    continue
                if page.shape != first.shape:
                    raise InputError(f"{path}: page {number + 1} has another size; remove it")
                self._places += [(number, plane) for plane in range(planes)]
                self._declare((len(self._places), *first.shape[-2:]), first.dtype, path)
            if (file.imagej_metadata or {}).get("images", 0) > len(self._places):
                raise InputError(f"{path}: not every picture has a page; save it as HDF5 or .npy")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import tifffile

        logger, complaints = logging.getLogger("tifffile"), _Complaints()
        logger.addHandler(complaints)
        try:
            with parsing(self._path, "TIFF"), tifffile.TiffFile(self._path) as file:
                yield file
                if complaints.serious:
                    raise ValueError(complaints.serious[0])
        finally:
            logger.removeHandler(complaints)

    def read(self, indices: Array, window: Window, out: Array) -> None:
        import tifffile

        with self._open() as file:
            first = file.pages[0]
            if first.compression not in tifffile.TIFF.DECOMPRESSORS or first.predictor > 2:
                return self._read_with_pillow(indices, window, out)
            for index, target in zip(indices, out, strict=True):
                number, plane = self._places[index]
                planes = file.pages[number].asarray(maxworkers=1).reshape(-1, *self.shape[1:])
                target[...] = planes[plane][window]

    def _read_with_pillow(self, indices: Array, window: Window, out: Array) -> None:
        """Read pages with a compression such as LZW, which tifffile alone cannot decode."""
        from PIL import Image

        with Image.open(self._path) as image:
            for index, target in zip(indices, out, strict=True):
                image.seek(self._places[index][0])
                target[...] = np.asarray(image)[window]
