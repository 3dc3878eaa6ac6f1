"""A feeder file. It lists its own lines, or borrows those of an OpenDSS model or of pandapower."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal

from msgspec.structs import replace

from peerwatt_files.grid import opendss
from peerwatt_market.feeder import Cable, ConnectionPoint, Feeder, Transformer
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError


class _File(Feeder, frozen=True, kw_only=True):
    opendss: Path | None = None
    pandapower: Literal["ieee_european_lv_asymmetric"] | None = None


def read_feeder(path: Path, homes: Collection[int]) -> Feeder:
    """Reads a feeder file, and checks that it is radial and connects each of the community's `homes`."""
    given = settings.load(path, _File)
    feeder = Feeder(**{name: getattr(given, name) for name in Feeder.__struct_fields__})
    if given.opendss:
        feeder = replace(feeder, lines=(*opendss.read_cables(given.opendss), *feeder.lines))
    if given.pandapower:
        feeder = _with_pandapower(feeder, given.pandapower, path)
    try:
        if feeder.min_pu >= feeder.max_pu:
            raise ValueError("min_pu must be below max_pu")
        feeder.buses()
        feeder.check_homes(homes)
    except ValueError as error:
        raise PeerwattError(f"{path}: {error}") from None
    return feeder


def _with_pandapower(feeder: Feeder, name: str, path: Path) -> Feeder:
    """Unless the file places the homes, they take the network's loads in order, each on that load's phase."""
    try:
        from pandapower import networks
    except ImportError:
        raise PeerwattError(f"{path} needs pandapower; install Peerwatt with `pip install '.[pandapower]'`") from None
    net = getattr(networks, name)()
    names, grid = net.bus.name.astype(str), next(net.ext_grid.itertuples())

    def line(row: Any) -> Cable:
        ohms = {f"{part}_ohm": getattr(row, f"{part}_ohm_per_km") * row.length_km for part in ("r", "x", "r0", "x0")}
        return Cable(start=names[row.from_bus], end=names[row.to_bus], max_a=row.max_i_ka * 1000, **ohms)

    def transformer(row: Any) -> Transformer:
        return Transformer(
            start=names[row.hv_bus],
            end=names[row.lv_bus],
            kva=row.sn_mva * 1000,
            volts=row.vn_lv_kv * 1000,
            impedance_percent=row.vk_percent,
            resistance_percent=row.vkr_percent,
        )

    def connection(home: int, row: Any) -> ConnectionPoint:
        return ConnectionPoint(home, names[row.bus], "a" if row.p_a_mw else "b" if row.p_b_mw else "c")

    loads = tuple(connection(home, row) for home, row in enumerate(net.asymmetric_load.itertuples(), 1))
    return replace(
        feeder,
        root=names[grid.bus],
        volts=float(net.bus.vn_kv[grid.bus]) * 1000,
        lines=(*map(line, net.line.itertuples()), *feeder.lines),
        transformers=(*map(transformer, net.trafo.itertuples()), *feeder.transformers),
        homes=feeder.homes or loads,
    )
