"""Pictures. These modules take an xarray Dataset, and know no result type."""
