"""Settings for every test, the doctests and the notebooks' kernels included."""

import os

# The tests run in several processes already; more threads would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
