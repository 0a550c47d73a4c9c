"""Reading what the command line prints."""


def numbers(out, tag):
    """Area, flux, mean pressure and force, from the row of a boundary."""
    (row,) = (line for line in out.splitlines() if line.startswith(f"{tag} "))
    return [float(word) for word in row.split()[-6:]]
