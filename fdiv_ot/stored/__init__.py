"""What pickles hold, and how those of every earlier release are opened."""
