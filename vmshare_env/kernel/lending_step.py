"""Lending's part in the extended step: one stage before the auctions, and one after them."""

from typing import NamedTuple

from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.curves import fill_curve, fill_window
from vmshare_env.kernel.extended_step import Extras
from vmshare_env.kernel.jit import compiled_no_alloc, shared
from vmshare_env.kernel.lending import Knapsack, best_loans, set_top, trade_curves, traded
from vmshare_env.kernel.rules import net_revenue
from vmshare_env.kernel.state import GAINS, State
from vmshare_env.kernel.step import books_of, show_auction


class Loans(NamedTuple):
    """The loans of N markets. A station's net loan is negative if it lends."""

    fee: float
    column: int  # of `borrowed` in the observation
    coming: Ints  # (N, K): at the coming auction, if no VM moves
    last: Ints  # (N, K): at the last step's auction, or 0 if it had none
    fees: Floats  # (N,): of the last step
    total_fees: Floats  # (N,): of the episode so far


@compiled_no_alloc
def charge_loans(state: State, extras: Extras, loans: Loans, problem: Knapsack, scratch: Floats) -> None:
    """After the moves, make the loans of the auctions that are due."""
    for n in range(len(state.steps)):
        if state.ended[n]:
            continue
        is_due = extras.moves_made[n] + 1 == extras.moves_per_auction
        if is_due and state.moved[n]:
            _price_loans(state, extras, loans, n, problem, scratch)
        count = 0
        for k in range(loans.last.shape[1]):
            loans.last[n, k] = loans.coming[n, k] * is_due
            count += max(loans.last[n, k], 0)
        loans.fees[n] = loans.fee * count
        loans.total_fees[n] += loans.fees[n]


@compiled_no_alloc
def show_loans(state: State, extras: Extras, loans: Loans, problem: Knapsack, scratch: Floats, markets: Ints) -> None:
    """Take the fees off the reward. Show the coming auction with its loans, and the traded curves' gains and losses."""
    rules = state.rules[0]
    for n in markets:
        money = state.money[n]
        money.reward = net_revenue(money.revenue, money.cost + loans.fees[n])
        _price_loans(state, extras, loans, n, problem, scratch)
        price = trade_curves(problem, rules.vms, loans.fee)
        for k in range(loans.coming.shape[1]):
            show_auction(state, n, k, rules.per_max_bid)
            row = state.observation[n, k]
            row[loans.column] = loans.coming[n, k]
            held = state.placement[n, k]
            above = below = traded(problem, k, held, rules.vms, price)
            for m in range(rules.lookahead):
                higher = traded(problem, k, held + m + 1, rules.vms, price)
                lower = traded(problem, k, held - m - 1, rules.vms, price)
                row[GAINS + m] = (higher - above) * rules.per_max_bid
                row[GAINS + rules.lookahead + m] = (below - lower) * rules.per_max_bid
                above, below = higher, lower


@shared
def _price_loans(state: State, extras: Extras, loans: Loans, n: int, problem: Knapsack, scratch: Floats) -> None:
    """Work out market n's coming loans, and its coming auctions with them."""
    books = books_of(state)
    for k in range(loans.coming.shape[1]):
        last = fill_curve(books, n, k, problem.curves[k], scratch)
        set_top(problem, k, last)
        problem.landed[k] = state.placement[n, k] - (extras.transit.incoming[n, k] if extras.transit.auctions else 0)
    best_loans(problem, loans.fee, loans.coming[n])
    for k in range(loans.coming.shape[1]):
        revenue, sold = scratch[:1], scratch[1:2]
        fill_window(books, n, k, problem.landed[k] + loans.coming[n, k], revenue, sold)
        state.coming[n, k].revenue = revenue[0]
        state.coming[n, k].price = revenue[0] / max(sold[0], 1.0)
