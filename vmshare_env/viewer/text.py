"""A scene as text, one line per station."""

from vmshare_env.viewer.scene import Scene, StationScene, money

_MOST_LETTERS = 16
_MOST_VMS = 12
_MOST_BIDS = 3


def as_text(scene: Scene) -> str:
    longest_label = max(len(station.label) for station in scene.stations)
    width = min(longest_label, _MOST_LETTERS)
    move = "none"
    arrows = {}
    if scene.move:
        source, destination = scene.move
        move = f"{scene.stations[source].label} → {scene.stations[destination].label}"
        arrows = {source: "←", destination: "→"}
    lines = [scene.headline, f"move: {move}"]
    for k, station in enumerate(scene.stations):
        arrow = arrows.get(k, " ")
        label = station.label[:width].ljust(width)
        vms = _vms(station).ljust(_MOST_VMS)
        lines.append(f"{arrow} {label} {vms} {_bids(station)}".rstrip())
    lines.append(_legend(scene))
    return "\n".join(lines) + "\n"


def _legend(scene: Scene) -> str:
    vms = "■ rented  □ idle"
    if scene.has_transit:
        vms += "  ▷ in transit"
    if scene.has_capacities:
        vms += "  · room  | capacity"
    bids = "served×VMs [price] others" if scene.is_own_auction else "bid×VMs [price] lower bids"
    return f"{vms}  {bids}"


def _vms(station: StationScene) -> str:
    idle = station.landed - station.rented
    counted = f"{station.rented}■ {idle}□" + (f" {station.incoming}▷" if station.incoming else "")
    drawn = "■" * station.rented + "□" * idle + "▷" * station.incoming
    if station.capacity is None:
        return counted if station.held > _MOST_VMS else drawn
    room = station.capacity - station.held
    return f"{counted} {room}·|" if station.capacity >= _MOST_VMS else drawn + "·" * room + "|"


def _bids(station: StationScene) -> str:
    """The bids nearest the price, on either side of it."""
    words = [f"{money(bid)}×{vms}" for bid, vms in zip(station.bids, station.requests, strict=True)]
    winners = station.winners
    through_first_loser = min(winners + 1, len(words))
    first = max(through_first_loser - _MOST_BIDS, 0)
    stop = first + _MOST_BIDS
    shown = words[first:stop]
    if station.rented:
        shown.insert(winners - first, f"[{money(station.price)}]")
    if first > 0:
        shown.insert(0, "…")
    if stop < len(words):
        shown.append("…")
    return " ".join(shown)
