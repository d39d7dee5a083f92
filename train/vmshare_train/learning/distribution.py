"""A softmax over all moves, computed without listing them."""

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.agents.moves import best_moves
from vmshare_env.model.scenario import Scenario

_TINY = 1e-30


class MoveDistribution:
    """Staying has logit 0, and the move from i to j has `send[i] + take[j] − weight × cost[i, j]`.

    `costs` is one number or a K×K matrix. Sums over destinations factor out, so a batch never holds K² logits.
    Actions come in the scenario's form; as pairs, all equal entries are the one action "stay".
    """

    def __init__(
        self, send: Tensor, take: Tensor, weight: Tensor, costs: Tensor, can_send: Tensor, scenario: Scenario
    ) -> None:
        self._send, self._take, self._weight, self._costs = send, take, weight, costs
        self._can_send, self._scenario = can_send, scenario
        top = take.detach().amax(1, keepdim=True)
        self._pull = (take - top).clamp(min=-60).exp()
        self._reach = self._over_destinations(self._pull) + _TINY
        by_source = (send + top + self._reach.log()).masked_fill(~can_send, -1e9)
        logits = torch.nn.functional.pad(by_source, (1, 0))
        self._log_total = logits.logsumexp(1)
        self._first_choice = (logits - self._log_total[:, None]).exp()  # to stay, then each source

    def get_actions(self, deterministic: bool = False) -> Tensor:
        moves = self._best() if deterministic else self._sample()
        return torch.as_tensor(self._scenario.actions.encode(moves), device=self._send.device)

    def log_prob(self, actions: Tensor) -> Tensor:
        moves = self._scenario.actions.decode(actions.long().cpu().numpy(), len(actions))
        source, destination = torch.as_tensor(moves, device=actions.device).T
        cost = self._costs[source, destination] if self._costs.ndim else self._costs
        n = torch.arange(len(actions))
        logit = self._send[n, source] + self._take[n, destination] - self._weight * cost
        return (
            torch.where(source == destination, 0, logit.masked_fill(~self._can_send[n, source], -1e9)) - self._log_total
        )

    def entropy(self) -> Tensor:
        onward = self._over_destinations(self._pull * self._take)
        onward = onward - self._over_destinations(self._pull, self._weight * self._costs)
        return self._log_total - (self._first_choice[:, 1:] * (self._send + onward / self._reach)).sum(1)

    def _over_destinations(self, values: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        """For each source i, the sum over j ≠ i of `values[j] × factor[i, j] × exp(−weight × cost[i, j])`."""
        links = factor * (-self._weight * self._costs).clamp(min=-60).exp()
        if links.ndim:
            return values @ (links * (1 - torch.eye(len(links), device=links.device))).T
        # What comes before plus what comes after: subtracting a station's own term would lose the small ones.
        padded = torch.nn.functional.pad(values, (1, 1))
        return links * (padded.cumsum(1)[:, :-2] + padded.flip(1).cumsum(1).flip(1)[:, 2:])

    def _sample(self) -> np.ndarray:
        first = _pick(self._first_choice)
        source = (first - 1).clamp(min=0)
        logits = self._take - self._weight * (self._costs[source] if self._costs.ndim else self._costs)
        destination = _pick(logits.scatter(1, source[:, None], -torch.inf).softmax(1))
        return torch.stack([source, torch.where(first == 0, source, destination)], 1).cpu().numpy()

    def _best(self) -> np.ndarray:
        send, take = (x.detach().cpu().double().numpy() for x in (self._send, self._take))
        send[~self._can_send.cpu().numpy()] = -np.inf
        moves, logits = best_moves(send, take, self._weight.item() / self._scenario.max_bid, self._scenario.costs)
        # With nothing at station 0, the pair (0, 0) would break the mask.
        return np.where(logits[:, None] > 0, moves, send.argmax(1)[:, None])


def _pick(probabilities: Tensor) -> Tensor:
    return torch.multinomial(probabilities, 1)[:, 0]
