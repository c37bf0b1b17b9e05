"""`torch.optim.LBFGS`, in coordinates that keep the bounds."""

import torch
from torch import Tensor

from fenrir_torch.fitting.optimisers.descent import Chart, Descent
from fenrir_torch.support.arrays import Floats


class QuasiNewton(Descent):
    longest_move = 3.0  # a line search that leaps further lands on plateaus

    def _begin(self, w: Tensor) -> tuple[Chart, Floats, torch.optim.Optimizer]:
        optimizer = torch.optim.LBFGS(
            [w],
            max_iter=self.iterations,
            max_eval=2 * self.iterations + 25,
            tolerance_grad=1e-12,
            tolerance_change=self.tolerance,
            history_size=12,
            line_search_fn="strong_wolfe",
        )
        return *self._charted(), optimizer

    def _ran_out(self) -> bool:
        counts, limits = self.optimizer.state[self._w], self.optimizer.defaults
        return bool(
            counts.get("n_iter", 0) >= limits["max_iter"] or counts.get("func_evals", 0) >= limits["max_eval"]
        )
