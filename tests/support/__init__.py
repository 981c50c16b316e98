"""What the tests share."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REFERENCE_CASES = ROOT / "benchmarks" / "cases"
