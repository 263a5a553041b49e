"""Differentiable selectors, to learn the prior or to train the models that produce the sizes.

A layer has two solvers. The "native" one uses the form of the solution, which two numbers fix: one
for the probability below the caps c * prior, and one for that above them. For AdaMinSE it also
searches for c, and its gradient includes how c moves.

The "cvxpylayers" solver compiles the program once, at the first call.

- It runs on the CPU through diffcp, with Clarabel, dense derivatives and one thread. `solver_args`
  overrides any of these, as in `{"solve_method": "SCS", "eps": 1e-8}`. The cost of dense
  derivatives grows as K^3. `{"mode": "lsqr"}` avoids that, but is inaccurate at a small
  `smoothing`.
- `backend="MOREAU"`, or any other `solver` of `CvxpyLayer`, gets the tensors on their own device.
  It gets your `solver_args` and none of those defaults. No such backend has been tested.
- Its output is repaired to meet the constraints, up to rounding. If a solve is far from feasible
  or from optimal, a `RuntimeError` names the rows. If cvxpylayers is not installed, a solve raises
  `ImportError`.

The solvers agree to 1e-4 in value, and in gradient away from kinks. At a kink they may return
different gradients in the prior. Common kinks are a prior entry at or near 0, and caps that add up
to exactly 1, as a uniform prior with K = 8 and c = 2 has. For AdaMinSE, cvxpylayers also loses
accuracy when `smoothing` is below about 1e-3 of the range of a row's sizes, above all in the
gradient of rows that have infinite sizes.
"""

from torchstable._state import publish
from torchstable.layers._programs import AdaMinSELayer, MinSELayer

__all__ = ["AdaMinSELayer", "MinSELayer"]

publish(__name__)
