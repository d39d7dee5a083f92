"""The paper's perturbation analysis: what errors in Φ do to the chain's law."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from vmshare_baselines.optimum.exact import small_lattice
from vmshare_baselines.optimum.placement import checked_curves
from vmshare_baselines.theory.chain import MAP
from vmshare_env.arrays import Curves, Floats, Placements
from vmshare_env.checks import amounts, fits, floats, number, whole


class Perturbation:
    """The paper's perturbation analysis: how errors in the total revenue Φ shift the chain's distribution.

    Φ(v) is observed with the error n ψ_v / a, for n from −a to a, with probability ρ_{v,n}. All S placements are
    listed, so the market must be small.

    Args:
        curves: the true revenue curves, of shape (K, V + 1).
        beta: the inverse temperature β, per unit of revenue.
        psi: ψ, the largest error, in the curves' unit: one number, or one for each of `placements`.
        rho: 2a + 1 probabilities, or a row of them for each of `placements`.

    Attributes:
        placements: shape (S, K), every placement.
        target: shape (S,), the stationary distribution without errors, π*.
        law: shape (S,), the stationary distribution with errors, π̄.
        expanded_law: shape (S, 2a + 1), the same by placement and error.
        psi_max: the largest ψ.
        distance: the total variation distance between π* and π̄.
        distance_bound: its bound, 1 − exp(−2βψ_max).
        revenue_gap: the change in mean true revenue.
        revenue_gap_bound: its bound, 2 Φ_max × `distance_bound`.
        perturbed_revenue_gap: the same change with the errors counted as revenue. It can exceed the bound by ψ_max.
    """

    def __init__(self, curves: ArrayLike, beta: float, psi: ArrayLike, rho: ArrayLike) -> None:
        self._curves = checked_curves(curves)
        self.beta = number("beta", beta)
        self.placements = small_lattice(self._curves).placements.copy()
        states = len(self.placements)
        psi = amounts("psi", psi)
        rho = amounts("rho", rho, 1)
        if psi.shape not in ((), (states,)):
            raise ValueError(f"psi must be a number or have {states} entries, but has shape {psi.shape}")
        is_odd = rho.ndim > 0 and rho.shape[-1] % 2 == 1
        if not (is_odd and rho.shape[:-1] in ((), (states,)) and np.allclose(rho.sum(-1), 1)):
            raise ValueError(f"rho must be an odd number of probabilities that sum to 1, or {states} such rows")
        reach = rho.shape[-1] // 2
        revenues = _revenues(self._curves, self.placements)
        levels = np.arange(-reach, reach + 1)
        self._errors = np.broadcast_to(psi, states)[:, None] * levels / max(reach, 1)
        with np.errstate(divide="ignore"):
            self._log_rho = np.log(np.broadcast_to(rho, self._errors.shape))

        perturbed = revenues[:, None] + self._errors
        self.target = softmax(self.beta * revenues)
        self.expanded_law = softmax(self.beta * perturbed + self._log_rho)
        log_sigma = logsumexp(self.beta * self._errors + self._log_rho, axis=1)
        self.law = softmax(log_sigma + self.beta * revenues)

        self.psi_max = float(psi.max())
        self.distance = float(np.abs(self.target - self.law).sum() / 2)
        self.distance_bound = -math.expm1(-2 * self.beta * self.psi_max)
        self.revenue_gap = float(abs((self.target - self.law) @ revenues))
        self.revenue_gap_bound = float(2 * np.abs(revenues).max() * self.distance_bound)
        mean_perturbed = (self.expanded_law * perturbed).sum()
        self.perturbed_revenue_gap = float(abs(self.target @ revenues - mean_perturbed))

    @classmethod
    def measured(cls, curves: ArrayLike, seen: ArrayLike, beta: float, levels: int = 10) -> "Perturbation":
        """Estimate ψ and ρ from noisy samples of the curves, such as PUFF's over n random splits.

        Args:
            curves: the true revenue curves, of shape (K, V + 1).
            seen: the samples, of shape (n, K, V + 1).
            beta: the inverse temperature β, per unit of revenue.
            levels: each placement's errors are rounded to this many steps on either side of 0.

        Returns:
            The `Perturbation` with those errors.
        """
        curves = checked_curves(curves)
        seen = floats("seen", seen)
        levels = whole("levels", levels, 1)
        if seen.shape[1:] != curves.shape or not len(seen) or not np.isfinite(seen).all():
            raise ValueError(f"seen must stack finite curves of shape {curves.shape}, but has shape {seen.shape}")
        errors = _revenues(seen - curves, small_lattice(curves).placements)
        psi = np.abs(errors).max(0)
        rounded = np.rint(levels * errors / np.where(psi > 0, psi, 1))
        shares_by_level = [(rounded == n).mean(0) for n in range(-levels, levels + 1)]
        return cls(curves, beta, psi, rho=np.transpose(shares_by_level))

    def log_rates(self) -> Floats:
        """Compute the transition rates of the chain over pairs of a placement and an error.

        Returns:
            A square matrix of log rates, with the states in the order of `expanded_law.ravel()`.
        """
        fits("the expanded chain", 8 * self._errors.size**2, "use fewer error levels or a smaller market")
        half = self.beta * self._errors / 2
        true_rates = MAP(self._curves, self.beta).log_rates()
        # The axes are the placement and the error before the jump, then those after it.
        leaving = half[:, :, None, None]
        arriving = half + self._log_rho
        rates = true_rates[:, None, :, None] - leaving + arriving
        return rates.reshape(half.size, half.size)


def _revenues(curves: Curves, placements: Placements) -> Floats:
    return curves[..., np.arange(placements.shape[1]), placements].sum(-1)
