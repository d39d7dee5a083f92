"""`vmshare advise`."""

import json
import os
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

from typer import Option

from vmshare_env.checks import known
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.api.controller import Advice, Controller
from vmshare_train.cli import options
from vmshare_train.cli.agents import Sample, Trust

_FORMAT = 1
_AGENT = "A built-in agent, generalist, pretrained, a run's folder, an SB3 zip or FILE.py:NAME."
_FRESH_START = "The first request has the whole budget and no VMs in transit, whatever its step."


def advise(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    agent: Annotated[str, Option("--policy", "--agent", metavar="NAME", help=_AGENT)] = "planner",
    sample: Sample = False,
    trust: Trust = False,
    fresh_start: Annotated[bool, Option("--fresh-start", help=_FRESH_START)] = False,
    seed: options.Seed = 0,
    no_cache: options.NoCache = False,
) -> None:
    """Answer live bids with a move and prices, in JSON lines.

    Each line of standard input is a request, such as
    {"step": 0, "placement": [2, 2, 2, 2, 2], "users": [{"station": "0", "vms": 3, "bid": 0.8}]}.
    On a trace, "time": "14:35" may replace the step. With the "state" of an earlier answer, it goes on from
    there, also after a restart. {"reset": true} forgets the earlier requests.
    """
    answers = sys.stdout
    if answers is sys.__stdout__:  # C libraries write to its descriptor, even as the process exits
        answers = os.fdopen(os.dup(1), "w", closefd=False)
        os.dup2(2, 1)
    with redirect_stdout(sys.stderr):  # the notes, and whatever a user's agent prints
        scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
        wrapped = Wrapped(agent, deterministic=not sample, trusted=trust)
        controller = Controller(scenario, wrapped, seed=seed, fresh_start=fresh_start)
        # As bytes, so that a line that is not UTF-8 spoils no other.
        for number, line in enumerate(sys.stdin.buffer, 1):
            try:
                answer = _answer(controller, _request(line))
            except (Exception, SystemExit) as error:  # a user's agent may raise anything
                answer = {"error": str(error) if isinstance(error, ValueError) else repr(error), "line": number}
            print(json.dumps({"format": _FORMAT, **answer}), file=answers, flush=True)


def _request(line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line.decode("utf-8-sig").rstrip(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the line is not valid JSON: {error}") from None
    if not isinstance(request, dict):
        raise ValueError("a request is a JSON object with users, placement, and step or time")
    known("key", request, ["users", "placement", "step", "time", "state", "reset"])
    return request


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    unique: dict[str, Any] = {}
    for key, value in pairs:
        if key in unique:
            raise ValueError(f"the key {key!r} is given twice")
        unique[key] = value
    return unique


def _answer(controller: Controller, request: dict[str, Any]) -> dict[str, Any]:
    if "reset" in request:
        if request != {"reset": True}:
            raise ValueError('a reset is a line of its own: {"reset": true}')
        controller.reset()
        return {"reset": True}
    for key in "users", "placement":
        if key not in request:
            raise ValueError(f"the request has no {key}")
    return _as_json(controller.advise(**request))


def _as_json(advice: Advice) -> dict[str, Any]:
    sales = {
        station: {"supply": sale.supply, "sold": int(sale.allocation.sum()), "revenue": float(sale.revenue)}
        for station, sale in advice.sales.items()
    }
    by_user = {"allocation": advice.allocation.tolist(), "payments": advice.payments.tolist()}
    return vars(advice) | {"sales": sales} | by_user
