"""The numbers that the paper reports (Cohen, "Query-Oblivious Coresets for Softmax Attention"), to print beside ours.

Where there are two of a figure, the first is for Qwen2.5-7B-Instruct and the second for Llama-3-8B-Instruct.
"""

from typing import Any

from kvcompress.experiments.harness.report import Report, Table

OBLIVIOUS = ("uniform", "balancekv", "kernel_halving", "halving", "halving_recentred")
QUERY_AWARE = ("heavy_hitter", "per_query")
E2_METHODS = OBLIVIOUS + QUERY_AWARE
E2_KEEPS = (1 / 64, 1 / 16, 1 / 4)


def comparison_table(report: Report, title: str, caption: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    rows = ([name, value, *theirs.get(name, (None, None))] for name, value in ours.items())
    report.table(title, caption, ["", "here", "paper: Qwen2.5-7B", "Llama-3-8B"], rows)


E1: dict[Any, Any] = {
    "median rho": (54.015, 49.442),
    "median rho, 99th-percentile queries": (50.575, 48.733),
    "median e^rho": ("2.88e23", "3.02e21"),
    "median e^rho, 99th-percentile queries": ("9.22e21", "1.46e21"),
    "share of heads with e^rho <= 1e3": (0.0, 0.0),
    "share of heads with e^rho >= 1e6": (1.0, 1.0),
    "median uncentred rho": (69.719, 54.96),
    "smallest rho": (30.3, 29.3),
    "10th percentile": (41.9, 37.6),
    "90th percentile": (73.5, 80.7),
    "largest rho": (562.5, 128.1),
    "median key radius": (22.1, 30.3),
    "median query radius": (2.41, 1.67),
    "median rho, natural text": (55.6, 50.1),
    "median rho, random tokens": (46.5, 39.6),
    "share of heads whose sampling bound is below the cache": (0.0, 0.0),
    "layer quintile 1": (44.716, 42.068),
    "layer quintile 2": (53.935, 40.201),
    "layer quintile 3": (60.708, 46.738),
    "layer quintile 4": (57.344, 61.367),
    "layer quintile 5": (53.062, 72.162),
    "largest key-bias norm": (920.337, None),
}
E1_SPLIT: dict[Any, Any] = {
    "query radius, largest query head": (2.415, 1.674),
    "query radius, smallest query head": (1.722, 1.352),
    "their ratio": (1.39, 1.22),
    "key radius left after dropping 4 keys": (0.97, 0.977),
    "key radius left after dropping 32 keys": (0.929, 0.945),
}
E1_LENGTHS: dict[Any, Any] = {
    512: (41.954, 32.363),
    1024: (44.721, 33.869),
    2048: (47.942, 35.633),
    4096: (49.685, 36.693),
    8192: (52.368, 41.335),
    16384: (56.454, 56.12),
    32768: (55.946, 50.99),
}
E1_EXPONENT: dict[Any, Any] = {
    "exponent of rho": (0.073, 0.13),
    "standard error": (0.006, 0.025),
    "interval, low": (0.062, 0.118),
    "interval, high": (0.078, 0.156),
    "exponent of the key radius": (0.057, 0.113),
    "exponent of the query radius": (0.014, 0.03),
}

E2 = Table(
    "The paper: worst-case error",
    "Instances not near hard max.",
    ["method", "real 1/64", "real 1/16", "real 1/4", "sphere 1/64", "sphere 1/16", "sphere 1/4"],
    [
        ["Qwen: uniform", 0.55, 0.49, 0.291, 1.038, 0.981, 0.919],
        ["Qwen: balancekv", 0.575, 0.453, 0.3, 1.05, 0.989, 0.902],
        ["Qwen: kernel_halving", 0.578, 0.454, 0.291, 1.049, 0.991, 0.889],
        ["Qwen: halving", 0.573, 0.449, 0.311, 1.053, 0.996, 0.897],
        ["Qwen: halving_recentred", 0.574, 0.444, 0.305, 1.034, 0.985, 0.9],
        ["Qwen: heavy_hitter", 0.362, 0.19, 0.046, 1.055, 1.014, 0.976],
        ["Qwen: per_query", 0.636, 0.458, 0.283, 1.069, 0.995, 0.952],
        ["Llama: uniform", 0.463, 0.383, 0.237, 0.794, 0.76, 0.667],
        ["Llama: balancekv", 0.448, 0.384, 0.235, 0.798, 0.738, 0.683],
        ["Llama: kernel_halving", 0.469, 0.371, 0.235, 0.802, 0.752, 0.671],
        ["Llama: halving", 0.471, 0.37, 0.232, 0.789, 0.757, 0.662],
        ["Llama: halving_recentred", 0.453, 0.376, 0.226, 0.806, 0.75, 0.665],
        ["Llama: heavy_hitter", 0.147, 0.054, 0.011, 0.8, 0.819, 0.798],
        ["Llama: per_query", 0.433, 0.391, 0.228, 0.807, 0.746, 0.61],
    ],
)
E2_WINS = {  # halving's; all but the first count pool its two variants
    "Qwen": ("64 of 140", "273 of 540", "43 of 90", "35 of 90"),
    "Llama": ("76 of 125", "303 of 540", "18 of 30", "47 of 80"),
}
E2_RATIOS = {"Qwen": (1.002, 0.917, 1.081, 1.002, 1.019, 0.996), "Llama": (0.99, 0.871, 1.086, 0.992, 0.968, 0.995)}
E2_MATCHED: dict[Any, Any] = {
    "balancekv": (1.0, 0.19, 1.0, 0.15),
    "kernel_halving": (1.0, 0.21, 1.0, 0.06),
    "halving": (1.0, 0.25, 1.0, 0.15),
    "halving_recentred": (1.0, 0.24, 1.0, 0.04),
    "heavy_hitter": (0.25, 0.93, 0.25, 0.96),
    "per_query": (1.0, 0.46, 1.0, 0.38),
}
E2_KERNEL: list[list[Any]] = [
    ["paper, Qwen: [0, 50)", 14, 4, 256.0, 14, 0.972, 0.179, 0, None],
    ["paper, Qwen: [50, 100)", 28, 7, 256.0, 28, 0.962, 0.039, 0, None],
    ["paper, Qwen: [100, 200)", 4, 1, 158.0, 0, 0.951, 3.2e-06, 1, None],
    ["paper, Qwen: [200, inf)", 8, 2, 133.5, 0, 0.967, 3.31e-11, 5, None],
    ["paper, Llama: [0, 50)", 28, 7, 256.0, 28, 0.962, 0.094, 0, None],
    ["paper, Llama: [50, 100)", 26, 8, 256.0, 24, 0.964, 0.041, 0, None],
]

E3 = Table(
    "The paper: open and closed loop",
    "256 steps.",
    ["method", "keep", "open", "closed", "closed / open", "diverged", "tracked", "agreement"],
    [
        ["Qwen: uniform", "1/16", 0.582, 0.567, 0.984, "54 of 54", 4, 0.09],
        ["Qwen: balancekv", "1/16", 0.645, 0.634, 1.006, "54 of 54", 4, 0.08],
        ["Qwen: halving_recentred", "1/16", 0.651, 0.68, 0.993, "54 of 54", 4, 0.07],
        ["Qwen: heavy_hitter", "1/16", 0.212, 0.254, 1.11, "36 of 54", 98, 0.44],
        ["Qwen: uniform", "1/4", 0.506, 0.494, 1.0, "45 of 54", 38, 0.2],
        ["Qwen: balancekv", "1/4", 0.508, 0.528, 1.0, "54 of 54", 10, 0.11],
        ["Qwen: halving_recentred", "1/4", 0.503, 0.514, 1.0, "54 of 54", 5, 0.09],
        ["Qwen: heavy_hitter", "1/4", 0.067, 0.087, 1.125, "18 of 54", 256, 1.0],
        ["Llama: uniform", "1/16", 0.481, 0.485, 0.998, "54 of 54", 6, 0.08],
        ["Llama: balancekv", "1/16", 0.456, 0.437, 1.0, "54 of 54", 5, 0.06],
        ["Llama: halving_recentred", "1/16", 0.449, 0.454, 1.0, "54 of 54", 5, 0.1],
        ["Llama: heavy_hitter", "1/16", 0.082, 0.089, 1.08, "45 of 54", 24, 0.21],
        ["Llama: uniform", "1/4", 0.328, 0.332, 1.0, "54 of 54", 8, 0.07],
        ["Llama: balancekv", "1/4", 0.334, 0.343, 1.0, "54 of 54", 5, 0.06],
        ["Llama: halving_recentred", "1/4", 0.317, 0.286, 1.0, "54 of 54", 5, 0.08],
        ["Llama: heavy_hitter", "1/4", 0.027, 0.034, 1.103, "54 of 54", 14, 0.09],
    ],
)
E3_RATIOS: dict[Any, Any] = {
    "uniform": (1.0, 1.004, 1.0, 1.008),
    "balancekv": (1.0, 1.005, 1.0, 1.005),
    "halving_recentred": (1.0, 1.01, 1.0, 1.001),
    "heavy_hitter": (1.121, 1.071, 1.086, 1.035),
}

E4_FIXED: dict[Any, Any] = {
    "uniform": {1: 0.031, 2: 0.04, 4: 0.058, 6: 0.074},
    "balancekv": {1: 0.025, 2: 0.034, 4: 0.051, 6: 0.069},
    "kernel_halving": {1: 0.024, 2: 0.035, 4: 0.053, 6: 0.068},
    "halving": {1: 0.011, 2: 0.018, 4: 0.026, 6: 0.038},
    "halving_recentred": {1: 0.011, 2: 0.016, 4: 0.024, 6: 0.038},
}
E4_RATIOS: dict[Any, Any] = {
    ("sphere", 2, 1): {1: 0.11, 2: 0.13, 4: 0.15},
    ("sphere", 2, 8): {1: 0.19, 2: 0.21, 4: 0.24},
    ("sphere", 8, 1): {1: 0.14, 2: 0.21, 4: 0.33},
    ("sphere", 8, 8): {1: 0.25, 2: 0.43, 4: 0.73},
    ("sphere", 64, 1): {1: 0.26, 2: 0.43, 4: 1.02},
    ("sphere", 64, 8): {1: 0.31, 2: 0.48, 4: 0.98},
    ("clustered", 2, 1): {2: 0.12, 4: 0.26},
    ("clustered", 2, 8): {1: 0.14, 2: 0.17, 4: 0.29},
    ("clustered", 8, 1): {1: 0.16, 2: 0.15, 4: 0.2},
    ("clustered", 8, 8): {1: 0.15, 2: 0.16, 4: 0.27},
    ("clustered", 64, 1): {1: 0.31, 2: 0.28, 4: 0.47},
    ("clustered", 64, 8): {1: 0.26, 2: 0.36, 4: 0.51},
}
E4_MEDIAN_RATIOS: dict[Any, Any] = {
    "halving": {1: 0.19, 2: 0.21, 4: 0.31},
    "halving_recentred": {1: 0.18, 2: 0.2, 4: 0.28},
}
E4_SLOPES: dict[Any, Any] = {
    ("sphere", 1, "uniform"): {2: 0.54, 8: 0.81, 64: 0.57},
    ("sphere", 1, "balancekv"): {2: 0.48, 8: 0.97, 64: 0.68},
    ("sphere", 1, "kernel_halving"): {2: 0.42, 8: 0.9, 64: 0.58},
    ("sphere", 1, "halving_recentred"): {2: 0.64, 8: 1.08, 64: 0.98},
    ("sphere", 1, "halving"): {2: 0.58, 8: 1.1, 64: 1.03},
    ("sphere", 8, "uniform"): {2: 0.34, 8: 0.58, 64: 0.27},
    ("sphere", 8, "balancekv"): {2: 0.36, 8: 0.65, 64: 0.35},
    ("sphere", 8, "kernel_halving"): {2: 0.34, 8: 0.65, 64: 0.33},
    ("sphere", 8, "halving_recentred"): {2: 0.42, 8: 0.9, 64: 0.6},
    ("sphere", 8, "halving"): {2: 0.41, 8: 0.9, 64: 0.66},
    ("clustered", 1, "uniform"): {2: 0.42, 8: 0.57, 64: 0.44},
    ("clustered", 1, "balancekv"): {2: 0.69, 8: 0.6, 64: 0.37},
    ("clustered", 1, "kernel_halving"): {2: 0.42, 8: 0.52, 64: 0.5},
    ("clustered", 1, "halving_recentred"): {2: 0.72, 8: 0.69, 64: 0.7},
    ("clustered", 1, "halving"): {2: 0.83, 8: 0.77, 64: 0.63},
    ("clustered", 8, "uniform"): {2: 0.33, 8: 0.41, 64: 0.27},
    ("clustered", 8, "balancekv"): {2: 0.33, 8: 0.55, 64: 0.28},
    ("clustered", 8, "kernel_halving"): {2: 0.37, 8: 0.43, 64: 0.29},
    ("clustered", 8, "halving_recentred"): {2: 0.51, 8: 0.57, 64: 0.51},
    ("clustered", 8, "halving"): {2: 0.52, 8: 0.6, 64: 0.49},
}
E4_FITS: tuple[float | str, ...] = (60, 5, 0, 8, 1.1, 0.02, 0.31, 0.006, "12 of 12")
E4_SEPARATION: dict[Any, Any] = {256: ("16.010", 0.878), 1024: ("32.005", 0.813), 4096: ("64.003", 1.0)}
