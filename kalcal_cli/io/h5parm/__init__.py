"""H5parm files: reading, writing, and looking values up."""
