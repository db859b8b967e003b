"""Streaming pixels into a movie file through the ffmpeg that comes with imageio-ffmpeg."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from numpy.typing import NDArray

from spatialri.plotting.core.output import check_destination, replacing
from spatialri.plotting.runs.frames import spread

# Converted and tagged alike, or players guess the matrix and shift the species' colours.
_YUV = (
    "-vf scale=out_color_matrix=bt709:out_range=tv,format=yuv420p "
    "-colorspace bt709 -color_primaries bt709 -color_trc iec61966-2-1 -color_range tv"
)
_OPTIONS = {
    ".mp4": f"{_YUV} -c:v libx264 -preset veryfast -crf 21 -movflags +faststart",
    ".webm": f"{_YUV} -c:v libvpx-vp9 -crf 32 -b:v 0 -deadline realtime -cpu-used 6 -row-mt 1",
    ".gif": "-i palette.png -lavfi paletteuse=dither=none:diff_mode=rectangle -loop 0",
}
_PALETTE_FRAMES = 24


class MovieError(OSError):
    """ffmpeg could not write a movie. An earlier file of the same name is left as it was."""


def check_movie_path(path: str | os.PathLike[str]) -> Path:
    """The path, if a movie could be written there; else an InputError. Creates nothing."""
    return check_destination(path, _OPTIONS, "movie")


def encode(path: Path, render: Callable[[int], NDArray[np.uint8]], count: int, fps: float) -> None:
    """Write `count` RGBA frames, top row first, whose width and height are even."""
    height, width = render(0).shape[:2]
    source = f"-f rawvideo -pix_fmt rgb0 -s {width}x{height} -framerate {fps:.6f} -i pipe:0"
    try:
        with replacing(path) as draft:
            if draft.suffix == ".gif":
                # In a single pass ffmpeg would hold every frame until it had the palette.
                sample = map(render, spread(count, _PALETTE_FRAMES))
                _ffmpeg(f"{source} -vf palettegen -update 1 palette.png", sample, draft.parent)
            arguments = f"{source} {_OPTIONS[draft.suffix]} {draft.name}"
            _ffmpeg(arguments, map(render, range(count)), draft.parent)
    except MovieError as error:
        raise MovieError(f"Could not write the movie {str(path)!r}: {error}") from error


def _widen(pipe: int) -> None:
    """So that the next frame is drawn while ffmpeg reads the last. Only Linux can."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)


def _ffmpeg(arguments: str, frames: Iterable[NDArray[np.uint8]], folder: Path) -> None:
    """Run ffmpeg inside `folder`, so that it never reads syntax into the user's file name."""
    # A file, as an unread pipe could fill up and leave both sides waiting.
    with tempfile.TemporaryFile(dir=folder) as log:
        try:
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *arguments.split()]
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, cwd=folder
            )
        except (OSError, RuntimeError) as error:
            raise MovieError(f"ffmpeg did not start ({error}).") from error
        assert process.stdin is not None
        _widen(process.stdin.fileno())
        delivered = False
        try:
            with suppress(BrokenPipeError):
                for frame in frames:
                    process.stdin.write(frame.data)
                process.stdin.flush()
                delivered = True
        except BaseException:
            process.kill()
            raise
        finally:
            with suppress(OSError):
                process.stdin.close()
            status = process.wait()
        if status or not delivered:
            log.seek(0)
            said = log.read().decode(errors="replace").strip()[-1000:]
            raise MovieError(f"ffmpeg stopped early with status {status}. {said}".strip())
