"""The numbers of the paper's relay tables."""

# By strength, then by nodes and dt: the extinction time; then the changes from the first row in
# that time, in the norm curve, and in the profile at 0.9 of each run's own extinction time.
REFINEMENT = {
    0.4: {
        (49, 5e-4): (0.1845, 0.0, 0.0, 0.0),
        (49, 2.5e-4): (0.1840, -5e-4, 4.5e-4, 1.7e-4),
        (49, 1.25e-4): (0.1839, -6e-4, 6.7e-4, 1.1e-4),
        (97, 5e-4): (0.1845, 0.0, 5.1e-5, 4.1e-5),
        (97, 2.5e-4): (0.1840, -5e-4, 5.0e-4, 1.3e-4),
        (193, 2.5e-4): (0.1840, -5e-4, 5.1e-4, 1.2e-4),
    },
    0.6: {
        (49, 5e-4): (0.1645, 0.0, 0.0, 0.0),
        (49, 2.5e-4): (0.1643, -3e-4, 4.3e-4, 8.9e-5),
        (49, 1.25e-4): (0.1640, -5e-4, 6.4e-4, 1.3e-4),
        (97, 5e-4): (0.1645, 0.0, 5.3e-5, 5.3e-5),
        (97, 2.5e-4): (0.1643, -3e-4, 4.8e-4, 8.9e-5),
        (193, 2.5e-4): (0.1643, -3e-4, 5.0e-4, 8.7e-5),
    },
    0.8: {
        (49, 5e-4): (0.1505, 0.0, 0.0, 0.0),
        (49, 2.5e-4): (0.1502, -3e-4, 4.1e-4, 1.2e-4),
        (49, 1.25e-4): (0.1501, -4e-4, 6.2e-4, 1.8e-4),
        (97, 5e-4): (0.1505, 0.0, 5.6e-5, 6.5e-5),
        (97, 2.5e-4): (0.1502, -3e-4, 4.7e-4, 1.2e-4),
        (193, 2.5e-4): (0.1502, -3e-4, 4.8e-4, 1.1e-4),
    },
}

STRENGTH_COLUMNS = (
    "reference entry", "entry", "entry range", "persistent", "violations", "tail to 0",
    "witness admissible",
)  # fmt: skip
STRENGTHS = {
    0.4: (0.1350, 0.1350, "0.1350 to 0.1375", "5 of 5", 920, 1.8e-3, True),
    0.6: (0.1275, 0.1275, "0.1250 to 0.1275", "5 of 5", 896, 1.8e-3, True),
    0.8: (0.1200, 0.1200, "0.1200 to 0.1225", "5 of 5", 867, 4.0e-3, False),
}

BAND_COLUMNS = (
    "reference entry", "entry", "entry range", "persistent", "validation mean", "violations",
    "tail to 0", "tail to witness",
)  # fmt: skip
BANDS = {
    0.0: (None, None, None, "0 of 5", 0.437, 3911, 1.2e-3, 2.6e-2),
    0.01: (0.1550, 0.1550, "0.1475 to 0.1575", "4 of 5", 0.081, 1301, 2.4e-3, 2.4e-2),
    0.02: (0.1475, 0.1475, "0.1450 to 0.1475", "5 of 5", 0.047, 1152, 1.8e-3, 2.3e-2),
    0.05: (0.1275, 0.1275, "0.1250 to 0.1275", "5 of 5", 0.027, 896, 1.8e-3, 2.5e-2),
    0.1: (0.1050, 0.1050, "0.1050 to 0.1050", "5 of 5", 0.017, 652, 2.9e-3, 2.5e-2),
}

SAMPLER_COLUMNS = (
    "entry", "entry range", "persistent", "validation mean", "validation range", "violations"
)  # fmt: skip
SAMPLERS = {
    "front": (0.1275, "0.1250 to 0.1275", "5 of 5", 0.027, "0.020 to 0.041", 896),
    "RAR": (0.1275, "0.1275 to 0.1275", "5 of 5", 0.023, "0.017 to 0.026", 899),
    "uniform": (0.1275, "0.1250 to 0.1300", "5 of 5", 0.026, "0.016 to 0.027", 895),
}
