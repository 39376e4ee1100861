"""Results as tables: the short ones that a study prints, and the indices' CSV."""

import pandas as pd
import xarray as xr

from episweep.design.design import RUN
from episweep.report.views import code_names, held, settings, several

_MOST_ROWS = 6


def findings(result: xr.Dataset, indices: xr.DataTree | None) -> str:
    """The gist of a result's single-number outputs, or of its trajectories' ends if it has none."""
    outputs = [str(name) for name in result.data_vars if not code_names(result[name])]
    shares = [_shares(result[name]) for name in result.data_vars if name not in (*outputs, "status")]
    return "\n".join([_summary(result, indices, outputs), *shares] if outputs else shares)


def _shares(regime: xr.DataArray) -> str:
    counts = {meaning: int((regime == code).sum()) for code, meaning in code_names(regime).items()}
    parts = (f"{meaning} in {count:,}" for meaning, count in counts.items() if count)
    return f"{regime.name}: {', '.join(parts) or 'unknown in all'} of {regime.size:,} runs"


def _summary(result: xr.Dataset, indices: xr.DataTree | None, outputs: list[str]) -> str:
    if scalars := [name for name in outputs if "time" not in result[name].dims]:
        outputs = scalars
    else:
        result, indices = result.isel(time=-1), indices and indices.isel(time=-1)
    if indices is not None:
        return _ranking(indices, outputs)
    if not result["status"].dims:
        return f"one run{_at(result)}\n" + ", ".join(
            f"{name} = {float(result[name]):.5g}" for name in outputs
        )
    if RUN in result.dims:
        table = result[outputs].to_dataframe()[outputs].quantile([0, 0.05, 0.5, 0.95, 1])
        table.index = pd.Index(["min", "5%", "median", "95%", "max"])
        return _text(f"over the runs that have a value{_at(result)}", table, "{:.5g}")
    along = result["status"].dims[0]
    shown = xr.Dataset({name: held(result, name, [along]) for name in outputs})
    table = shown.isel({along: several(shown.sizes[along], _MOST_ROWS)}).to_dataframe()[outputs]
    table.index = table.index.map("{:.5g}".format)
    return _text(f"against {along}{_at(shown)}", table, "{:.5g}")


def indices_table(indices: xr.DataTree) -> pd.DataFrame:
    """A row for each output and parameter, and each time where there is one."""
    frames = [
        node.to_dataset()[["S1", "S1_conf", "ST", "ST_conf"]].to_dataframe().reset_index().assign(output=name)
        for name, node in indices.children.items()
    ]
    table = pd.concat(frames, ignore_index=True)
    last = ["parameter", "S1", "S1_conf", "ST", "ST_conf"]
    return table[["output", *table.columns.drop(["output", *last]), *last]]


def _ranking(indices: xr.DataTree, outputs: list[str]) -> str:
    table = pd.DataFrame({name: indices[name]["ST"].to_series() for name in outputs})
    widest = max(float(indices[name]["ST_conf"].max()) for name in outputs)
    table = table.loc[table.mean(axis=1).sort_values(ascending=False).index]
    heading = (
        f"total Sobol indices{_at(indices[outputs[0]].to_dataset())} (95% intervals within ±{widest:.3f})"
    )
    return _text(heading, table, "{:.3f}")


def _at(values: xr.Dataset | xr.DataArray) -> str:
    return f", at {fixed}" if (fixed := settings(values)) else ""


def _text(heading: str, table: pd.DataFrame, style: str) -> str:
    table = table.rename_axis(index=None, columns=table.index.name)
    return f"{heading}\n{table.to_string(float_format=style.format)}"
