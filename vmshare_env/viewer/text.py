"""A scene as text, one line per station."""

from vmshare_env.viewer.scene import Scene, StationScene, money

_MOST_VMS, _MOST_BIDS = 12, 3


def as_text(scene: Scene) -> str:
    width = min(max(len(station.label) for station in scene.stations), 16)
    arrows = dict(zip(scene.move or (), "←→", strict=False))
    lines = [
        f"{arrows.get(k, ' ')} {station.label:<{width}.{width}} {_vms(station):<{_MOST_VMS}} {_bids(station)}".rstrip()
        for k, station in enumerate(scene.stations)
    ]
    move = " → ".join(scene.stations[k].label for k in scene.move or ()) or "none"
    return "\n".join([scene.headline, f"move: {move}", *lines, "■ rented  □ idle  bid×VMs [price] lower bids"]) + "\n"


def _vms(station: StationScene) -> str:
    idle = station.held - station.rented
    return "■" * station.rented + "□" * idle if station.held <= _MOST_VMS else f"{station.rented}■ {idle}□"


def _bids(station: StationScene) -> str:
    """The bids nearest the price, on either side of it."""
    words = [f"{money(bid)}×{vms}" for bid, vms in zip(station.bids, station.requests, strict=True)]
    winners = station.winners
    first = max(min(winners - _MOST_BIDS + 1, len(words) - _MOST_BIDS), 0)
    shown = words[first : first + _MOST_BIDS]
    if station.rented:
        shown.insert(winners - first, f"[{money(station.price)}]")
    return "… " * (first > 0) + " ".join(shown) + " …" * (first + _MOST_BIDS < len(words))
