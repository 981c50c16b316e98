"""File formats, opened as rows of cells or as named arrays."""
