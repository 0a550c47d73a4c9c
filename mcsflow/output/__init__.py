"""Fields and records as points, pictures, files and text."""
