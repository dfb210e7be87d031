"""The way in: from what the user passed to a checked, flat float64 batch."""
