"""What `check` returns, and how it prints."""

from dataclasses import dataclass, field

from torch import Tensor

_LISTED = 3


@dataclass(eq=False, repr=False)
class Check:
    """What `check` found. It prints as a report. For one sequence there is no B.

    Attributes:
        log_likelihood, std_error: `(B,)`, by particles.
        agrees: True if the filter's error is surely small, False if it is surely not, and None if the particles cannot
            tell.
        filter_log_likelihood: `(B,)`, the filter's own.
        step_log_likelihood: `(B, T)`, the particles' for each step, given those before.
        step_error: `(B, T)`, the filter's less the particles'.
        reliable: `(B,)`. Where it is false the particles' estimate may be too low, by more than its `std_error`.
        particles: How many each sequence had. It is 0 if the filter is exact by construction.
        remedy: What to try. It is empty if the filter agrees.
    """

    log_likelihood: Tensor
    std_error: Tensor
    agrees: bool | None
    filter_log_likelihood: Tensor
    step_log_likelihood: Tensor
    step_error: Tensor
    reliable: Tensor
    particles: int
    remedy: str
    _rows: int = field(default=0)  # that have a reading

    def __repr__(self) -> str:
        ours, theirs = self.filter_log_likelihood.nansum(), self.log_likelihood.sum()
        if not self.particles:
            return f"Heads are linear and Gaussian, so the filter's log-likelihood of {ours:.2f} is exact."
        errors = self.step_error.reshape(-1, self.step_error.shape[-1]).nan_to_num(0, 0, 0)
        verdicts = {True: "The filter agrees.", False: "The filter is wrong.", None: "The particles cannot tell."}
        lines = [
            f"{verdicts[self.agrees]} Its log-likelihood is {ours:.2f}, and that by {self.particles:,} particles is "
            f"{theirs:.2f} ± {self.std_error.norm():.2f}.",
            f"They differ by {errors.abs().sum() / max(1, self._rows):.3f} a step, over {self._rows:,} steps.",
        ]
        if len(unreliable := (~self.reliable.flatten()).nonzero()[:, 0].tolist()):
            listed = ", ".join(map(str, unreliable[:_LISTED])) + (", ..." if len(unreliable) > _LISTED else "")
            lines.append(f"The particles may be too low in {len(unreliable)} of {len(errors)} sequences: {listed}.")
        if not self.agrees:
            lines.append("Sequence  Filter − particles  Worst steps")
            for b in errors.abs().sum(1).argsort(descending=True)[:_LISTED].tolist():
                worst = errors[b].abs().argsort(descending=True)[:_LISTED].tolist()
                steps = ", ".join(f"{j} ({errors[b, j]:+.2f})" for j in worst if errors[b, j])
                lines.append(f"{b:>8}  {errors[b].sum():>+18.2f}  {steps}")
        return "\n".join([*lines, self.remedy]).strip()
