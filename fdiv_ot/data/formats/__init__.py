"""A reader for each format that is not a table. Their errors give a cause and a remedy; `load_points` adds the file."""
