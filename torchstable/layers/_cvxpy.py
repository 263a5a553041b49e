"""State the programs in CVXPY, and solve them through cvxpylayers."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstable._kernels.smoothed.contract import WIDEST_GAP, Program
from torchstable.layers._conditioning import at_unit_gradient, costs_of, failed_rows, repaired

try:
    import clarabel
    import cvxpy as cp
    import diffcp
    from cvxpylayers.torch import CvxpyLayer
except ImportError as error:
    raise ImportError(
        f"solver='cvxpylayers' needs the cvxpylayers extra ({error}): use solver='native', which "
        'solves the same program, or run pip install "torchstable[cvxpylayers]", which needs a '
        "C++ compiler where diffcp has no wheel"
    ) from error

_DIFFCP = {
    "solve_method": "Clarabel",  # SCS breaks the constraints by 2e-3.
    "mode": "dense",  # LSQR stops early, and its gradients are wrong when the smoothing is small.
    # Threads gain nothing, as most of the time goes to Python, and they reconfigure every BLAS.
    "n_jobs_forward": 1,
    "n_jobs_backward": 1,
}
_CLARABEL = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
# Without a gradient to compute, diffcp hands these to the solver, which refuses them.
_BACKWARD_ONLY = ("n_jobs_backward", "mode", "derivative_kwargs")
_MOST_ROWS_NAMED = 20


class CvxpySolver:
    """Solves one layer's programs through cvxpylayers, and compiles each at its first use."""

    def __init__(self, backend: Any, solver_args: dict[str, Any]) -> None:
        self._backend = backend
        self._is_diffcp = backend is None or backend == "DIFFCP"
        self._solver_args = _with_defaults(solver_args) if self._is_diffcp else solver_args
        self._layers: dict[tuple[float, ...], CvxpyLayer] = {}

    def solve(self, sizes: Tensor, prior: Tensor, program: Program) -> Tensor:
        """Return feasible probabilities for real sizes [N, K], on their device."""
        device = torch.device("cpu") if self._is_diffcp else sizes.device
        weights = prior.to(device).double().expand(sizes.shape)
        costs = costs_of(sizes.to(device).double(), weights, program)
        solution, scale = self._run(program, costs, weights)
        with torch.no_grad():
            _raise_for(failed_rows(solution, scale, costs, weights, program))
            feasible = repaired(solution, scale, weights, program)
        # The repair moves p by the solver's error, so the gradient goes around it.
        return (feasible + (solution - solution.detach())).to(sizes.dtype).to(sizes.device)

    def _run(self, program: Program, costs: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Return the solver's p [N, K] and c [N, 1]."""
        # A positive smoothing is a factor in the costs, so one problem serves them all.
        form = program._replace(smoothing=float(program.smoothing > 0))
        if form not in self._layers:
            with torch.device("cpu"):
                self._layers[form] = _compile(form, costs.shape[-1], self._backend)
        layer = self._layers[form]
        bounds = prior if program.is_searched else _caps(prior, program)
        arguments = self._arguments(costs.requires_grad or bounds.requires_grad)
        try:
            solution, *others = at_unit_gradient(
                partial(layer, solver_args=arguments), costs, bounds
            )
        except diffcp.SolverError as error:
            # The error does not say which rows failed, so solve each alone to find them.
            rows = zip(costs.detach(), bounds.detach(), strict=True)
            _raise_for(torch.tensor([self._fails_on_row(layer, *row) for row in rows]), error)
            raise
        if program.is_searched:
            return solution, others[0][:, None]
        return solution, costs.new_full((len(costs), 1), program.scale)

    def _fails_on_row(self, layer: CvxpyLayer, costs: Tensor, bounds: Tensor) -> bool:
        try:
            layer(costs, bounds, solver_args=self._arguments(needs_grad=False))
        except diffcp.SolverError:
            return True
        return False

    def _arguments(self, needs_grad: bool) -> dict[str, Any]:
        """Return the `solver_args` for one call."""
        is_inference = self._is_diffcp and not (needs_grad and torch.is_grad_enabled())
        unused = _BACKWARD_ONLY if is_inference else ()
        return {name: value for name, value in self._solver_args.items() if name not in unused}


def _with_defaults(solver_args: dict[str, Any]) -> dict[str, Any]:
    arguments = _DIFFCP | solver_args
    if arguments["solve_method"] not in ("Clarabel", "CLARABEL"):
        return arguments
    for name in solver_args:
        if not (name in (*_DIFFCP, *_BACKWARD_ONLY) or hasattr(clarabel.DefaultSettings(), name)):
            raise ValueError(
                f"solver_args has {name!r}, which is not a setting of Clarabel: remove it, or "
                "choose another solver with 'solve_method': 'SCS'"
            )
    return _CLARABEL | arguments


def _compile(program: Program, count: int, backend: Any) -> CvxpyLayer:
    """State the paper's program in CVXPY.

    Its parameters are the costs and the bounds. The bounds are the prior if the program searches
    for c, and c times the prior if c is fixed.
    """
    costs = cp.Parameter(count)
    bounds = cp.Parameter(count)
    p = cp.Variable(count)
    slack = cp.Variable(count)
    c = cp.Variable()
    variables = [p]
    constraints = [p >= 0, cp.sum(p) == 1]
    if program.is_searched:
        base_alpha = program.price
        alpha = program.scale * base_alpha
        constraints += [p <= c * bounds + slack, slack >= 0]
        constraints += [c >= 1, c * base_alpha + cp.sum(slack) <= alpha]
        variables.append(c)
    elif program.tau > 0:
        constraints += [p <= bounds + slack, slack >= 0, cp.sum(slack) <= program.tau]
    else:
        constraints += [p <= bounds]
    objective = costs @ p + cp.sum_squares(p) / 2 if program.smoothing else costs @ p
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return CvxpyLayer(problem, [costs, bounds], variables, solver=backend)


def _caps(prior: Tensor, program: Program) -> Tensor:
    """Return c times the prior, raised a little if rounding leaves its sum below 1 - tau."""
    least = (1 - program.tau) / prior.detach().sum(-1, keepdim=True)
    return (least.clamp(min=program.scale) * prior).clamp(max=WIDEST_GAP)


def _raise_for(has_failed: Tensor, cause: Exception | None = None) -> None:
    """Raise an error that names the failed rows, if there are any."""
    rows = has_failed.nonzero()[:, 0].tolist()
    if not rows:
        return
    named = str(rows[:_MOST_ROWS_NAMED])
    if len(rows) > _MOST_ROWS_NAMED:
        named += f" and {len(rows) - _MOST_ROWS_NAMED:,} more"
    raise RuntimeError(
        f"cvxpylayers failed on rows {named} of sizes, counted as in sizes.reshape(-1, K): "
        "change solver_args, or use solver='native'"
    ) from cause
