"""The experiments, by name."""

from kvcompress.experiments.fidelity.experiment import Fidelity
from kvcompress.experiments.harness.experiment import Experiment
from kvcompress.experiments.paper.e1 import Census
from kvcompress.experiments.paper.e2 import MatchedSize
from kvcompress.experiments.paper.e3 import ClosedLoop
from kvcompress.experiments.paper.e4 import Scaling
from kvcompress.experiments.questions.experiment import Questions
from kvcompress.experiments.tasks.experiment import Tasks

EXPERIMENTS: tuple[type[Experiment], ...] = (Fidelity, Tasks, Questions, Census, MatchedSize, ClosedLoop, Scaling)


def find_experiment(name: str) -> type[Experiment]:
    by_name = {experiment.name: experiment for experiment in EXPERIMENTS}
    name = name.strip().lower()
    if name not in by_name:
        raise ValueError(f"Unknown experiment {name!r}. Choose one of {', '.join(by_name)}.")
    return by_name[name]
