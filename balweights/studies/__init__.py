"""Who is weighted, and toward what."""
