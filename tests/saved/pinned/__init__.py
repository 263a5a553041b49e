"""Results that a change of the code's layout must keep, and the cases that give them."""

from pathlib import Path

RESULTS = Path(__file__).parent / "results.json.xz"
OPERATORS = Path(__file__).parent / "operators.pt2"
STATES = Path(__file__).parent / "states.pt.xz"  # Those of the heads that compared rules.
