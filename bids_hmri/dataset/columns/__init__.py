"""A table's column is read as numbers or as levels. A cell that cannot be what it seems is named."""
