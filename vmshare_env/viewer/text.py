"""A scene as text, one line per station."""

from vmshare_env.viewer.scene import Scene, StationScene, money

_MOST_LETTERS = 16
_MOST_VMS = 12
_MOST_BIDS = 3


def as_text(scene: Scene) -> str:
    labels = [station.label[:_MOST_LETTERS] for station in scene.stations]
    width = max(map(len, labels))
    move = "none"
    arrows = {}
    if scene.move:
        source, destination = scene.move
        move = f"{scene.stations[source].label} → {scene.stations[destination].label}"
        arrows = {source: "←", destination: "→"}
    lines = [scene.headline, f"move: {move}"]
    for k, station in enumerate(scene.stations):
        lines.append(f"{arrows.get(k, ' ')} {labels[k]:{width}} {_vms(station):{_MOST_VMS}} {_bids(station)}".rstrip())
    lines.append(_legend(scene))
    return "\n".join(lines) + "\n"


def _legend(scene: Scene) -> str:
    vms = "■ rented  □ idle"
    if scene.scenario.migration_time:
        vms += "  ▷ in transit"
    if scene.has_capacities:
        vms += "  · room  | capacity"
    bids = "served×VMs [price] others" if scene.scenario.own_auction else "bid×VMs [price] lower bids"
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
    words = [f"{money(bid)}×{vms}" for bid, vms in station.book[["bid", "vms"]]]
    through_first_loser = min(station.winners + 1, len(words))
    first = max(through_first_loser - _MOST_BIDS, 0)
    stop = first + _MOST_BIDS
    shown = words[first:stop]
    if station.rented:
        shown.insert(station.winners - first, f"[{money(station.price)}]")
    if first > 0:
        shown.insert(0, "…")
    if stop < len(words):
        shown.append("…")
    return " ".join(shown)
