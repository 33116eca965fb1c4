"""Without the extra `plots`, a run writes everything but its figures and intervals, and says so once."""

import subprocess
import sys

from test_released_runs import COMPARISONS

from kvcompress.experiments.harness.results import read_json

PROGRAM = """
import sys
sys.modules.update(matplotlib=None, scipy=None)
from test_released_runs import COMPARISON_SETTINGS, compare
for name in COMPARISON_SETTINGS:
    compare(name, sys.argv[1])
"""


def test_a_run_needs_neither_matplotlib_nor_scipy(tmp_path):
    program = f"import sys; sys.path[:0] = {sys.path!r}{PROGRAM}"
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("needs the extra `plots`") == 3
    assert len(list(tmp_path.glob("*/report.html"))) == 3 and not list(tmp_path.glob("*/*.png"))
    found, released = (read_json(out / "questions/summary.json")["findings"] for out in (tmp_path, COMPARISONS))
    assert [cell["equal"] for cell in found["cells"][:4]] == [
        [cell["equal"][0], None, None] for cell in released["cells"][:4]
    ]
