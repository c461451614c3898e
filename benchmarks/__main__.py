"""Run every benchmark, each in a process of its own: python benchmarks"""

import subprocess
import sys
from pathlib import Path

for name in ("synthetic", "real", "speed", "scaling", "photometry", "whole_frame", "crop_memory"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
