"""`nda solve` on a whole model, or on a PyPSA network."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nda
import nda.pypsa
from nda.errors import import_extra
from nda.io.files import is_lone_model

NETWORK_FILE = "network.nc"


def is_network(path: Path) -> bool:
    """Whether this is a PyPSA network: a netCDF file, or a folder that PyPSA has exported."""
    if path.is_dir():
        return (path / "network.csv").is_file() and not (path / "case.toml").exists()
    return path.suffix.lower() == ".nc" and path.is_file()


def method_for(path: Path, out: str | None) -> Callable[..., nda.Summary] | None:
    """What solves a file, given the options of `nda.solve`; None if it is no model and no network."""
    if is_network(path):
        return lambda **options: _solve_network(path, out, options)
    if not is_lone_model(path):
        return None
    split = nda.decompose(path)
    print(split.report, file=sys.stderr)
    return split.solve


def _solve_network(path: Path, out: str | None, options: dict[str, Any]) -> nda.Summary:
    pypsa = import_extra("pypsa", "pypsa", "A PyPSA network")
    if out is not None and Path(out, NETWORK_FILE).resolve() == path.resolve():
        raise nda.InputError(f"--out {out} would replace the input {path}; name another folder")
    if (
        out is not None
        and Path(out, NETWORK_FILE).exists()
        and not Path(out, "summary.json").exists()
    ):
        raise nda.InputError(
            f"{Path(out, NETWORK_FILE)}: nda did not write this file; name another folder"
        )
    try:
        network = pypsa.Network(path)
    except (ValueError, OSError, KeyError) as error:
        raise nda.InputError(f"{path}: PyPSA cannot read it ({error})") from None
    if network.buses.empty:
        raise nda.InputError(f"{path}: this is no PyPSA network, or it has no buses")
    options["multi_investment_periods"] = network.has_investment_periods
    result = nda.pypsa.optimize(network, progress=False, **options)
    if out is not None and result.objective is not None:
        network.export_to_netcdf(Path(out, NETWORK_FILE))
        print(f"Wrote {NETWORK_FILE} to {out}", file=sys.stderr)
    return result
