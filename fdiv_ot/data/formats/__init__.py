"""Readers for the formats that are not tables. Their errors give a cause and a remedy; `load_points` adds the file."""
