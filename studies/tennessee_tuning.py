"""The NMPC tuning of Tennessee Eastman, which its study and the benchmark share."""

# An error of this size costs 1
OUTPUT_SCALES = {"g": 0.005, "Pr": 20, "Tr": 1, "Ts": 2, "Tstr": 2, "yB_9": 0.01, "yC_9": 0.01}
OUTPUT_SCALES |= dict.fromkeys(("Vl_r", "Vl_s", "Vl_str"), 0.5)
# By input: low, high, and the sizes of an error and of a move that cost 1
INPUTS = {
    "F1": (0, 45.4, 5, 2),
    "F2": (0, 140, 10, 5),
    "F3": (0, 181.6, 10, 5),
    "F4": (0, 681, 20, 10),
    "F9": (0, 40, 5, 2),
    "F10": (100, 681, 20, 10),
    "F11": (100, 454, 2, 5),
    "mcw_r": (10, 227.1, 20, 10),
    "mcw_s": (10, 272.6, 20, 10),
    "mcw_str": (0, 500, 100, 50),
}
