"""The types that the solver's entry points are compiled for."""

from typing import Any

from numba import boolean, float32, float64, int8, int32, int64, types, void

from episweep_kernels.steady.algebra.batch import Descent, Form
from episweep_kernels.steady.algebra.tables import Tables
from episweep_kernels.steady.census import Census, Findings
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import Delays, Field
from episweep_kernels.steady.linear import Scratch
from episweep_kernels.steady.search.batch import Search


def _named(kind: type, *members: Any) -> Any:
    return types.BaseTuple.from_types(members, kind)


_ROW, _TABLE, _STACK = float64[::1], float64[:, ::1], float64[:, :, ::1]
_FLAGS, _INDICES, _LISTS = boolean[::1], int64[::1], int64[:, ::1]
_BATCH = types.UniTuple(_TABLE, 3)
_SCRATCH = _named(Scratch, int64, _ROW, _ROW, _TABLE, _INDICES, int32[::1])
_DELAYS = _named(Delays, int64, int64, _ROW, _ROW, _ROW)
_FIELD = _named(Field, int64, _ROW, int8[::1], _INDICES, float64, _SCRATCH, _STACK, _DELAYS)
_CENSUS = _named(Census, _TABLE, int8[::1], _INDICES)
_FINDINGS = _named(Findings, _ROW, _TABLE, _STACK, float32[::1])
_TABLES = _named(Tables, _ROW, _LISTS, _INDICES, _LISTS, int64[:, :, ::1], _LISTS)
_LAWS = _named(Laws, _FLAGS, _TABLE, _ROW)
_FORM = _named(Form, _TABLES, _LAWS, _LAWS, _LAWS, boolean)
_DESCENT = _named(Descent, _TABLE, _STACK, _ROW, _STACK, _INDICES)
_SEARCH = _named(Search, int64, boolean[:, ::1], boolean, boolean, int64, int64)

DECIDE_BATCH = void(_FIELD, _BATCH, _FORM, _DESCENT, _CENSUS, _FINDINGS, _FLAGS)
SEARCH_BATCH = void(_FIELD, _BATCH, _SEARCH, _CENSUS, _FINDINGS)
LINEARISE_BATCH = void(_FIELD, _TABLE, _TABLE, float64[:, :, :, ::1])
EXAMINE_BATCH = void(_FIELD, _BATCH, _FLAGS, _STACK, int8[::1])
