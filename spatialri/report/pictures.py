"""The frames of a map as pictures within the page, in a fixed number of bytes."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from spatialri.plotting.frames import spread
from spatialri.plotting.palette import BARRIER
from spatialri.report.page import data_address

_JPEG_QUALITIES = (88, 70)


def encoded(frames: Sequence[Any], budget: int) -> tuple[list[str], bool]:
    """An address for each RGBA frame, which starts at the bottom, and whether detail is lost."""
    images = [Image.fromarray(np.ascontiguousarray(frame[::-1, :, :3])) for frame in frames]
    ways: list[dict[str, Any]] = [{"format": "png", "compress_level": 4}]
    ways += [{"format": "jpeg", "quality": q, "subsampling": 0} for q in _JPEG_QUALITIES]
    while True:
        for way in ways:
            trials = [len(_saved(images[index], way)) for index in spread(len(images), 5)]
            if np.median(trials) * len(images) > budget:
                continue
            files = [_saved(image, way) for image in images]
            if sum(map(len, files)) <= budget:
                lossy = way["format"] != "png" or images[0].width < frames[0].shape[1]
                return [data_address(file, f"image/{way['format']}") for file in files], lossy
        images = [image.reduce(2) for image in images]


def barriers(cover: Any) -> str:
    """A picture to lay over a map: clear over habitat, and dark elsewhere."""
    image = Image.fromarray(np.rint(3 * (1 - cover[::-1])).astype(np.uint8))
    image.putpalette([round(255 * part) for part in BARRIER] * 4)
    way = {"format": "png", "bits": 2, "transparency": bytes([0, 85, 170, 255])}
    return data_address(_saved(image, way), "image/png")


def _saved(image: Image.Image, way: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    image.save(file, **way)
    return file.getvalue()
