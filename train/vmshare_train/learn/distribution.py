"""A softmax over all moves, computed without listing them."""

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.move_selection import best_moves
from vmshare_env.arrays import Moves
from vmshare_env.model.network import Costs
from vmshare_env.model.scenario import Scenario
from vmshare_train.learn.open_moves import OpenMoves

_TINY = 1e-30
_LEAST_EXPONENT = -60  # keeps exp() above 0 in float32
_RULED_OUT = -1e9  # a finite logit, as −∞ would make gradients NaN


class MoveDistribution:
    """Staying has logit 0, and the move from i to j has `send[i] + take[j] − weight × cost[i, j]`.

    `costs` is one number or a K×K matrix, in `unit`s, with ∞ for no link. Moves that are not open or have no link have
    probability 0. Sums over destinations factor out, so no batch holds K² logits.
    Actions come in the scenario's form; as pairs, all equal entries are the one action "stay".
    """

    def __init__(
        self,
        send: Tensor,
        take: Tensor,
        weight: Tensor,
        costs: Tensor,
        open_moves: OpenMoves,
        scenario: Scenario,
        unit: float,
    ) -> None:
        self._send = send
        self._take = take
        self._weight = weight
        self._open_moves = open_moves
        self._can_take = torch.as_tensor(open_moves.destinations, device=send.device)
        if costs.ndim:
            self._costs = costs.nan_to_num(posinf=0)
            self._links = costs.isfinite().fill_diagonal_(False)
            ways_out = self._can_take.float() @ self._links.float().T
        else:
            self._costs = costs
            ways_out = self._can_take.sum(1, keepdim=True) - self._can_take.long()
        self._can_send = torch.as_tensor(open_moves.sources, device=send.device) & (ways_out > 0)
        self._scenario = scenario
        self._unit = unit
        top = take.detach().masked_fill(~self._can_take, _RULED_OUT).amax(1, keepdim=True)
        self._take_weights = (take - top).masked_fill(~self._can_take, 0).clamp(
            min=_LEAST_EXPONENT
        ).exp() * self._can_take
        self._destination_sums = self._over_destinations(self._take_weights) + _TINY
        by_source = (send + top + self._destination_sums.log()).masked_fill(~self._can_send, _RULED_OUT)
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
        is_open = self._can_send[n, source] & self._can_take[n, destination]
        if self._costs.ndim:
            is_open &= self._links[source, destination]
        logit = logit.masked_fill(~is_open, _RULED_OUT)
        stays = source == destination
        return torch.where(stays, 0, logit) - self._log_total

    def entropy(self) -> Tensor:
        """The log of the total weight, less the mean logit."""
        taken = self._over_destinations(self._take_weights * self._take)
        paid = self._over_destinations(self._take_weights, self._weight * self._costs)
        mean_logit_by_source = self._send + (taken - paid) / self._destination_sums
        source_chances = self._first_choice[:, 1:]
        return self._log_total - (source_chances * mean_logit_by_source).sum(1)

    def _over_destinations(self, values: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        """For each source i, the sum over its links to j of `values[j] × factor[i, j] × exp(−weight × cost[i, j])`."""
        discounted = factor * (-self._weight * self._costs).clamp(min=_LEAST_EXPONENT).exp()
        if discounted.ndim:
            return values @ (discounted * self._links).T
        # What comes before plus what comes after: subtracting a station's own term would lose the small ones.
        padded = torch.nn.functional.pad(values, (1, 1))
        before = padded.cumsum(1)[:, :-2]
        after = padded.flip(1).cumsum(1).flip(1)[:, 2:]
        return discounted * (before + after)

    def _sample(self) -> Moves:
        first = _pick(self._first_choice)
        stays = first == 0
        source = (first - 1).clamp(min=0)
        costs = self._costs[source] if self._costs.ndim else self._costs
        logits = self._take - self._weight * costs
        is_open = self._can_take & self._links[source] if self._costs.ndim else self._can_take
        logits = logits.masked_fill(~is_open, -torch.inf).scatter(1, source[:, None], -torch.inf)
        logits = logits.masked_fill(stays[:, None], 0)  # those who stay draw too, and may have nowhere to go
        moves = torch.stack([source, _pick(logits.softmax(1))], 1).cpu().numpy()
        return np.where(stays.cpu().numpy()[:, None], self._open_moves.stays.argmax(1)[:, None], moves)

    def _best(self) -> Moves:
        send = self._send.detach().cpu().double().numpy()
        take = self._take.detach().cpu().double().numpy()
        # Not at any station: the pair (0, 0) would break the mask if station 0 were empty or full.
        stay = np.where(self._open_moves.stays, send, -np.inf).argmax(1)[:, None]
        send[~self._can_send.cpu().numpy()] = -np.inf
        take[~self._open_moves.destinations] = -np.inf
        weight = self._weight.item() / self._unit
        moves, logits = best_moves(send, take, weight, self._scenario.network.costs)
        return np.where(logits[:, None] > 0, moves, stay)


def cost_tensor(costs: Costs, unit: float) -> Tensor:
    """The migration costs in `unit`s, as `MoveDistribution` takes them."""
    return torch.tensor((costs.rate if costs.are_equal else costs.matrix()) / unit).float()


def _pick(probabilities: Tensor) -> Tensor:
    return torch.multinomial(probabilities, 1)[:, 0]
