"""Draw the manual's pictures from its own code: ``python docs/picture.py``."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt

from sksmsn import plotting

DOCS = Path(__file__).resolve().parent


def run(page):
    """Run a page's Python blocks, and return their names."""
    names = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
            exec(code, names)
    return names


model = run(DOCS.parent / "README.md")["model"]
figure, axes = plt.subplots(1, 3, figsize=(8, 2.7), sharey=True, layout="constrained")
plotting.plot_fit(model, subjects=[1, 5, 9], x_range=(0, 36), kind="curve", ax=axes)
for ax in axes:
    ax.set(xlabel="Time (h)", ylabel="Theophylline (mg/L)" * (ax is axes[0]), ylim=(0, 13))
figure.savefig(DOCS / "_static" / "theophylline.png", dpi=100)

run(DOCS / "getting-started.md")["figure"].savefig(
    DOCS / "_static" / "getting-started.png", dpi=100
)

names = run(DOCS / "population-analysis.md")
names["panels"][0].figure.savefig(DOCS / "_static" / "quinidine-fit.png", dpi=80)
names["check"].figure.savefig(DOCS / "_static" / "quinidine-vpc.png", dpi=80)
