"""Results on disk. These modules take arrays or an xarray Dataset, and know no result type."""
