"""Limits on input, each far above real use. Input past one is refused before memory is allocated."""

from mrsx.errors import input_error

LEAST_POINTS = 16
POINTS = 2**17
VOXELS = 2**24
TRANSIENTS = 2**16
COILS = 1024
VOXEL_BYTES = 2**32  # all coils and transients of one voxel, which are never split between chunks
BASIS_SIGNALS = 512
HEADER_BYTES = 2**24
NESTING = 32
TEXT_BYTES = 2**27
MATLAB_BYTES = 2**29  # unpacked
YAML_BYTES = 2**20
YAML_VALUES = 200_000  # with aliases written out
TABLE_ROWS = 10**6
TABLE_COLUMNS = 2048
FORMULA_CHARACTERS = 1000
FORMULA_PRODUCT = 12  # names in one product, which expands to as many as 2**12 terms
MODEL_COLUMNS = 128
PERMUTATIONS = 100_000
SPINS = 10  # coupled protons in one group
REGIONS = 4096  # in one atlas


def within(source: object, what: str, count: int, most: int, least: int = 1) -> int:
    """Return `count`, or refuse it. `what` is a plural noun, such as "points"."""
    if count > most:
        cause = f"it has {count:,} {what}, and the limit is {most:,}."
        raise input_error(source, cause, "Check that it is the right file and undamaged, or split it.")
    if count < least:
        cause = f"it has {count:,} {what}, and at least {least:,} are needed."
        raise input_error(source, cause, "Check that it is the right file, and export it again.")
    return count
