"""Maps and tables of points and classes, read as GIS programs, R and spreadsheets save them."""

from spatialri.io.maps.gdal import write_geotiff
from spatialri.io.maps.points import Points, read_points
from spatialri.io.maps.reading import Stack, read_raster, read_stack
from spatialri.io.maps.tables import read_classes, reclassify
from spatialri.space.gis.raster import Raster

__all__ = [
    "Points",
    "Raster",
    "Stack",
    "read_classes",
    "read_points",
    "read_raster",
    "read_stack",
    "reclassify",
    "write_geotiff",
]
