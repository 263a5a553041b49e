"""Rules: how a head turns the outputs of K models into one set.

`base` says what a rule must do, and `table` lists the rules. A rule either selects among the
models' own sets, or pools their outputs. `comparison` picks one for `selector="auto"`.
"""

# Importing this gives the heads' operators their implementation in plain torch.
from torchstable._rules import reference  # noqa: F401
