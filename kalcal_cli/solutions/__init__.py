"""Solution files: H5parm with uncertainties."""
