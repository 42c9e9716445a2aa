import os
from pathlib import Path

# Tests build into a cache of their own, which the workers of one run share.
os.environ.setdefault("NLFGEN_CACHE", str(Path(__file__).parent.parent / "build" / "test-cache"))
os.environ.setdefault("OMP_NUM_THREADS", "1")
