"""No file is read or written in the system's default encoding, which on Windows is not UTF-8."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import warnings

import clusterssd as ssd
from trials import gaussian, gaussian_trial

warnings.filterwarnings("error", category=EncodingWarning, module="clusterssd")
trial = gaussian_trial()
options = {"reps": 50, "seed": 1, "store": "store", "progress": False}
design = ssd.evaluate(trial, gaussian(0.3, 0.1), clusters=10, threshold=0.9, **options)
report = design.report(title="Zo\\u00eb's trial")
for name in ("report.html", "report.md", "report.docx"):
    report.save(name)
design.explore(clusters=[10, 12]).save("sliders.html")
run = ssd.simulate(trial, gaussian(0.3, 0.1), 10, **options)
assert ssd.Simulation.load(run.path) == run
run.dataset(0).to_csv("trial.csv", index=False)
ssd.read_data("trial.csv")
"""


def test_stores_reports_and_data_name_their_encodings(tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}){SCRIPT}"
    command = [sys.executable, "-X", "warn_default_encoding", "-c", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", errors="replace")
    assert result.returncode == 0, result.stderr
    assert "Zoë" in (tmp_path / "report.md").read_text("utf-8")
