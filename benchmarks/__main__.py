"""Run every benchmark, each in a process of its own: python benchmarks"""

import subprocess
import sys
from pathlib import Path

NAMES = "lists clusters shapes moved planting ablation synthetic instruments real speed scaling"
NAMES += " overlap tiles photometry curves whole_frame crop_memory reading"

for name in NAMES.split():
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
