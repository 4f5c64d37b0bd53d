"""Runs the tutorial's commands, prints their output, and renews the charts that it shows.

The image `images/FOLDER-CHART.png` is that chart of the command whose `--out` is FOLDER. Of
several charts with one title, it is the last.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1]


def refresh(scratch):
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    images = re.findall(r"\(images/(\w+)-([\w-]+\.png)\)", tutorial)
    shutil.copytree(DOCS.parent / "examples", scratch / "examples")
    for name, text in re.findall(r'(?s)```toml title="(.+?)"\n(.*?)```', tutorial):
        (scratch / name).write_text(text, "utf-8")
    for line in re.findall(r"(?m)^kermack .*", tutorial):
        command = shlex.split(line)
        if command[command.index("--out") + 1] in dict(images):
            command += ["--charts", "png"]
        subprocess.run([sys.executable, "-m", *command], cwd=scratch, check=True)
    for folder, name in images:
        chart = max((scratch / folder / "charts").glob(f"??-{name}"))
        image = Image.open(chart).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
        image.save(DOCS / "images" / f"{folder}-{name}", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        refresh(Path(scratch))
