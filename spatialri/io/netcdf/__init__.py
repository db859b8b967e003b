"""Open and write netCDF files. No other module hands a file to the netCDF or HDF5 libraries."""

from spatialri.io.netcdf.reading import let_go, open_dataset, open_header
from spatialri.io.netcdf.writing import Block, Streamed, write_netcdf

__all__ = ["Block", "Streamed", "let_go", "open_dataset", "open_header", "write_netcdf"]
