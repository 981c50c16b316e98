"""A camera's film as readings: where its pixels lie, when it was taken, what is left out."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, Need, pixel_centres, resting
from parcpm._case.fields.formula import Formula
from parcpm._case.geometry import Mesh, Picture, Pixels
from parcpm._case.measured.bad_pixels import drop_fault_codes, stuck_pixels
from parcpm._case.measured.readings import note_gaps
from parcpm._case.setup import Readings
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import counted, shown
from parcpm._readers.options import TextOptions
from parcpm._readers.pictures.frame_times import frame_numbers, steps_of_rate
from parcpm._readers.pictures.listing import matching
from parcpm._readers.pictures.opening import Series, open_stack
from parcpm._readers.pictures.stacks import InMemory, Stack
from parcpm._readers.pictures.text_film import TextFilm
from parcpm._readers.values.cells import is_marked, marker_values
from parcpm._readers.values.faults import OVERLOAD
from parcpm._space.ranges import Range
from parcpm._space.sides import Side, sides_of
from parcpm._types import Array


class Film:
    """An experiment's film, whose frames `read` loads. `times` are the experiment's, if it has any.

    Unless the film is required, its files may be absent; `pixels` and `times` then come from the
    keys that plan it, and are None without them.
    """

    def __init__(
        self,
        options: schema.Frames,
        times: Array | None,
        label: str,
        context: Context,
        need: Need,
    ) -> None:
        self._options, self._label, self._context = options, label, context
        self._is_one_frame = options.count == 1 or (times is not None and times.size == 1)
        self._face = _face(options.face, f"{label}.face", context)
        self._extent = context.edges_of(options.extent, f"{label}.extent")
        self._centre = _centre(options, self._face, f"{label}.centre", context.mesh)
        x, y = context.mesh.picture_of(self._face, context.constants)
        if self._centre:
            x, y = (Range(x.start + each, x.stop + each) for each in self._centre)
        self._body: Picture = x, y
        """What a picture of the whole body covers."""
        self._paths: list[Path] = []
        self._numbers: Array | None = None
        """How many steps of the rate each frame lies after the first, if the files tell."""
        if options.rate and times is not None:
            raise InputError(f"{label}.rate: the experiment also gives times; keep one of them")
        if isinstance(options.mask, str):
            context.ledger.protect(context.ledger.locate(options.mask))
        self._stack = self._open(need)
        self.has_data = self._stack is not None
        shape = self._stack.shape[1:] if self._stack else options.shape
        if options.files is None and shape is None:
            raise InputError(
                f"{label}.files: missing; name the film, or plan one with shape = [rows, columns]"
            )
        self.pixels = self._place(*shape) if shape else None
        self.times = self._times(times)

    def _open(self, need: Need) -> Stack | None:
        options, ledger, label = self._options, self._context.ledger, f"{self._label}.files"
        files = options.files
        if files is None:
            return None
        if isinstance(files, str):
            self._paths = matching(ledger.folder, files)
            if not self._paths and need == "required":
                raise InputError(
                    f"{label}: no file matches {shown(str(ledger.locate(files)), 200)}; "
                    "check the path, which is relative to the case file"
                )
            if len(self._paths) > 1 and options.rate:
                self._numbers = frame_numbers(self._paths, options.rate, label)
        elif isinstance(files, list) and files and all(isinstance(each, str) for each in files):
            found = [path for path in map(ledger.locate, files) if os.path.lexists(path)]
            ledger.protect(*found)
            if need == "required" or len(found) == len(files) or (found and need != "unread"):
                self._paths = [ledger.find(each, label) for each in files]
        else:
            return InMemory(_array(files, label), label)
        ledger.protect(*self._paths)
        if not self._paths and need == "if present":
            ledger.note_absent(files if isinstance(files, str) else files[0], label)
        if not self._paths:
            return None
        stack = self._open_files(options.shape)
        if shape := self._shape_with_blank_columns(stack):
            self._note("the empty last column is taken for pixels, since that makes them square")
            return self._open_files(shape)
        return stack

    def _open_files(self, shape: Sequence[int] | None) -> Stack:
        if len(self._paths) > 1:
            return Series(self._paths, self._options, shape)
        return open_stack(self._paths[0], self._options, shape)

    def _shape_with_blank_columns(self, stack: Stack) -> tuple[int, int] | None:
        """A picture's shape with one more column, if that makes the pixels square; else None. In a
        text file, a last column of gaps looks like a separator that ends each line."""
        options, (across, up) = self._options, self._extent or self._body
        if options.shape or options.crop or not stack.blank_columns:
            return None
        _, rows, columns = stack.shape
        is_square = math.isclose((columns + 1) * up.length, rows * across.length, rel_tol=1e-6)
        return (rows, columns + 1) if is_square and rows > 2 else None

    def _place(self, rows: int, columns: int) -> Pixels:
        options, label = self._options, self._label
        if options.shape and options.shape != [rows, columns]:
            raise InputError(f"{label}.shape: the pictures have [{rows}, {columns}]; correct it")
        if rows * columns > limits.FRAME_PIXELS:
            raise InputError(f"{label}.shape: past the limit of {limits.FRAME_PIXELS:,} pixels")
        top, bottom, left, right = options.crop or (0, rows, 0, columns)
        if bottom > rows or right > columns:
            raise InputError(
                f"{label}.crop: reaches outside the pictures of {rows} rows and {columns} columns; "
                "write [first row, last row + 1, first column, last column + 1], counted from 0"
            )
        mesh, ((x0, x1), (y0, y1)) = self._context.mesh, self._body
        pixels = replace(
            pixel_centres(bottom - top, right - left, self._extent or self._body),
            covers=None if self._extent or not mesh.names else mesh,
            face=self._face,
            centre=self._centre,
        )
        on_x = np.flatnonzero((pixels.x >= x0) & (pixels.x <= x1))
        on_y = np.flatnonzero((pixels.y >= y0) & (pixels.y <= y1))
        if not (on_x.size and on_y.size) or pixels.off_the_face(mesh).all():
            raise InputError(
                f"{label}.extent: no pixel lies on the plate [{x0:g}, {x1:g}] x [{y0:g}, {y1:g}]; "
                "give [x0, x1, y0, y1] in the unit of mesh.size"
            )
        if off := pixels.x.size * pixels.y.size - on_x.size * on_y.size:
            self._note(f"{counted(off, 'pixel')} of each frame off the plate, left out")
        has_height = len(options.extent or ()) != 2
        if self.has_data and has_height and min(pixels.x.size, pixels.y.size) > 1:
            aspect = (pixels.x[1] - pixels.x[0]) / (pixels.y[0] - pixels.y[1])
            if not 0.5 <= aspect <= 2 and self._may_be_many_frames():
                raise InputError(
                    f"{label}.shape: missing; {self._paths[0]} holds {rows} x {columns} numbers, "
                    "which may be several frames; give the size of one as [rows, columns]"
                )
            if not 0.7 < aspect < 1 / 0.7:
                self._note(
                    f"a pixel is {aspect:.2g} times as wide as high; if the camera's are square, "
                    "check extent and crop, and that rows run along x"
                )
        self._full_shape = (rows, columns)
        self._window = (
            slice(top + int(on_y[0]), top + int(on_y[-1]) + 1),
            slice(left + int(on_x[0]), left + int(on_x[-1]) + 1),
        )
        first = self._window[0].start, self._window[1].start
        return replace(pixels, x=pixels.x[on_x], y=pixels.y[on_y], first=first)

    def _may_be_many_frames(self) -> bool:
        """Whether the film is one matrix of text, with nothing to say where a frame ends."""
        is_one = isinstance(self._stack, TextFilm) and self._stack.shape[0] == 1
        return is_one and not (self._options.shape or self._is_one_frame)

    def _times(self, given: Array | None) -> Array | None:
        options, label = self._options, self._label
        count = self._stack.shape[0] if self._stack else options.count
        if options.count not in (None, count):
            raise InputError(f"{label}.count: the film has {counted(count or 0, 'frame')}")
        if given is not None:
            if count not in (None, given.size):
                raise InputError(f"{label}: {count} frames but {given.size} times; give one each")
            return given
        if not options.rate:
            if self._stack:
                raise InputError(f"{label}.rate: missing; give the frames per unit of time")
            return np.linspace(0, self._context.time.end, count + 1)[1:] if count else None
        if count is None:
            span = (self._context.time.end - options.start) * options.rate
            if span >= limits.FRAMES:
                raise InputError(
                    f"{label}.rate: gives more than {limits.FRAMES:,} frames; lower it"
                )
            count = int(max(span, 0) + 1e-9) + 1
        numbers = self._numbers
        if self._stack and self._stack.recorded:
            numbers = steps_of_rate(self._stack.recorded, options.rate, f"{label}.files")
        if numbers is None:
            numbers = np.arange(count)
        if lost := int(numbers[-1]) + 1 - count:
            self._note(
                f"by the film's own times, {counted(lost, 'frame')} missing; "
                "the later frames keep their true times"
            )
        return options.start + numbers / options.rate

    def _note(self, text: str) -> None:
        self._context.ledger.notes.append(f"{self._label}: {text}")

    def chosen(self) -> Array:
        """The indices of the frames to use: those within [0, end], thinned by `every`."""
        assert self.times is not None
        within = self._context.within(self.times, self._label, "frames")
        return np.arange(self.times.size)[within][:: self._options.every]

    def read(self) -> Readings:
        assert self._stack and self.pixels and self.times is not None
        options, context = self._options, self._context
        indices = self.chosen()
        shape = (indices.size, self.pixels.y.size, self.pixels.x.size)
        if (size := shape[0] * shape[1] * shape[2]) > limits.FILM_VALUES:
            raise InputError(
                f"{self._label}: {size:,} readings are past the limit of {limits.FILM_VALUES:,}; "
                "take fewer with crop or every"
            )
        left_out = self._left_out(self.pixels)
        film = np.empty(shape, np.float64 if size <= limits.DOUBLE_FILM_VALUES else np.float32)
        if faults := self._fill(indices, film):
            self._note(
                f"{counted(faults, 'value')} left out as a camera's code for a fault; "
                "set valid = [low, high] to choose which values are kept"
            )
        if (stuck := stuck_pixels(film, left_out)).any():
            self._note(f"{counted(int(stuck.sum()), 'pixel')} stuck at one value, left out as dead")
        left_out |= stuck
        rest = self._resting_picture(self.times, shape[1:]) if options.rest else 0.0
        gaps = 0
        for frame in film:
            frame -= rest
            frame[left_out] = np.nan
            gaps += int(np.isnan(frame).sum())
        skipped = int(left_out.sum()) * indices.size
        note_gaps(gaps - skipped, size - skipped, self._label, context)
        self._record(self._stack, shape)
        start = options.start if options.rate else None
        return Readings(np.clip(self.times[indices], 0, context.time.end), film, start)

    def _fill(self, indices: Array, film: Array) -> int:
        """Read frames into `film` as temperatures or NaN, and return the number of fault codes."""
        assert self._stack
        options = self._options
        low, high = options.valid or (-OVERLOAD, OVERLOAD)
        markers = marker_values(options.missing, self._stack.dtype)
        faults = 0
        with np.errstate(all="ignore"):
            self._stack.read(indices, self._window, film)
            for frame in film:
                if markers:
                    frame[is_marked(frame, markers)] = np.nan
                if not options.valid:
                    faults += drop_fault_codes(frame)
                frame *= options.scale or 1.0
                frame += options.offset
                frame[(frame < max(low, -OVERLOAD)) | (frame > min(high, OVERLOAD))] = np.nan
        return faults

    def _resting_picture(self, times: Array, shape: tuple[int, ...]) -> Array:
        assert self._options.rest
        indices = resting(times, self._options.rest, self._label)
        total, count = np.zeros(shape), np.zeros(shape)
        for some in np.array_split(indices, 1 + indices.size * total.size // (4 * limits.MIB)):
            frames = np.empty((some.size, *shape))
            if some.size:
                self._fill(some, frames)
            total += np.nansum(frames, axis=0)
            count += (~np.isnan(frames)).sum(axis=0)
        return total / np.where(count > 0, count, np.nan)

    def _left_out(self, pixels: Pixels) -> Array:
        """The pixels that `mask`, `dead` and `keep` exclude."""
        options, label, context = self._options, self._label, self._context
        kept = np.ones(self._full_shape, bool) if options.mask is None else self._mask()
        for row, column in options.dead:
            if row >= kept.shape[0] or column >= kept.shape[1]:
                raise InputError(
                    f"{label}.dead: [{row}, {column}] is outside the pictures of {kept.shape[0]} "
                    f"rows and {kept.shape[1]} columns; write [row, column], counted from 0"
                )
            kept[row, column] = False
        kept = kept[self._window] & ~pixels.off_the_face(context.mesh)
        if options.keep is not None:
            condition = Formula(options.keep, f"{label}.keep", ["x", "y", *context.constants])
            place = {"x": pixels.x[None, :], "y": pixels.y[:, None]}
            kept &= np.abs(condition({**context.constants, **place})) > 0
        if not kept.any():
            raise InputError(
                f"{label}: mask, keep and dead leave no pixel; a 0 in a mask excludes its pixel"
            )
        if not kept.all():
            why = "off the face, " * bool(pixels.centre) + "masked or dead"
            self._note(f"{(~kept).sum():,} of {kept.size:,} pixels {why}, left out")
        return ~kept

    def _mask(self) -> Array:
        mask, label, ledger = self._options.mask, f"{self._label}.mask", self._context.ledger
        if isinstance(mask, str):
            path = ledger.find(mask, label)
            picture = open_stack(path, TextOptions(), self._full_shape).picture(label)
            ledger.record(mask, path)
        else:
            picture = InMemory(_array(mask, label), label).picture(label)
        if picture.shape != self._full_shape:
            raise InputError(
                f"{label}: has the shape {picture.shape} and the pictures {self._full_shape}; "
                "make it as large as a picture before the crop"
            )
        return np.abs(picture) > 0

    def _record(self, stack: Stack, shape: tuple[int, int, int]) -> None:
        options, ledger = self._options, self._context.ledger
        for note in stack.notes:
            self._note(note)
        if self._may_be_many_frames():
            self._note("the file is read as one frame; if it holds several, set shape")
        if stack.dtype.kind in "iu" and options.scale is None:
            self._note("whole numbers taken as temperatures; for raw counts set scale and offset")
        if self._paths:
            name = options.files if isinstance(options.files, str) else ", ".join(options.files)
            ledger.record(name, *self._paths)
            ledger.descriptions.append(
                f"{name[:200]}: {stack.form}; {counted(stack.shape[0], 'frame')} of "
                f"{stack.shape[1]} x {stack.shape[2]}, {shape[0]} of {shape[1]} x {shape[2]} used"
            )


def _face(name: str | None, label: str, context: Context) -> Side | None:
    shape, sides = context.mesh.shape, {side.name: side for side in sides_of(3)}
    if shape == "block":
        return sides[name or "front"]
    if shape == "cylinder" and name in ("bottom", "top"):
        return sides[name]
    if shape == "cylinder" and name is None:
        context.ledger.warnings.append(
            f"{label}: not given, so the film is taken for a section from the axis to the rim. If "
            'the camera looks at an end of the cylinder, set face = "top" or "bottom"'
        )
    elif shape == "cylinder":
        raise InputError(f'{label}: a camera sees the "top" or the "bottom" of a cylinder')
    elif name and not (shape == "plate" and context.mesh.surface and name in ("front", "back")):
        raise InputError(
            f'{label}: is for mesh.shape = "block" or "cylinder", or the front or the back of a '
            "plate with a thickness; leave it out"
        )
    return None


def _centre(
    options: schema.Frames, face: Side | None, label: str, mesh: Mesh
) -> tuple[float, float] | None:
    """Where the axis is in a picture of a cylinder's face."""
    if not (face and mesh.shape == "cylinder"):
        if options.centre:
            raise InputError(f'{label}: is for a cylinder\'s face, "top" or "bottom"; leave it out')
        return None
    if options.centre and not options.extent:
        raise InputError(f"{label}: needs an extent, in whose coordinates it lies; give that too")
    x0, x1, y0, y1 = options.extent or (0.0,) * 4
    if not options.centre and (x0, y0) != (-x1, -y1):
        raise InputError(f"{label}: missing; give the axis's [x, y], in the coordinates of extent")
    x, y = options.centre or (0.0, 0.0)
    return x, y


def _array(value: object, label: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.ndim < 2:
        raise InputError(f"{label}: should be a path in quotes or an array, not {shown(value)}")
    return array
