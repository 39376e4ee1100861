"""What all sampled designs are given: distributions, groups of them, a size and a seed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from episweep import checks
from episweep.design.design import RUN, Axis
from episweep.design.distributions import Distribution, as_distribution
from episweep.errors import InputError, under

Groups = Mapping[str, Iterable[str]]


@dataclass(frozen=True)
class Request:
    kind: str
    distributions: dict[str, Distribution]
    n: int
    seed: int
    groups: list[str]
    """Each parameter's, which is its own name if it is in none."""

    @property
    def problem(self) -> dict[str, Any]:
        """For SALib, on the unit cube."""
        return problem(self.groups) | {"bounds": [[0.0, 1.0]] * len(self.groups)}


def problem(groups: list[str]) -> dict[str, Any]:
    """SALib never sees a user's names: it refuses some endings, and misreads a single group."""
    numbers = [f"x{list(dict.fromkeys(groups)).index(group)}" for group in groups]
    names = [f"x{i}" for i in range(len(groups))]
    return {"num_vars": len(groups), "names": names} | ({"groups": numbers} if numbers != names else {})


class Sampled(Axis):
    dimension = RUN

    def __init__(self, request: Request, size: int, **details: Any) -> None:
        self.names, self.size, self._distributions = tuple(request.distributions), size, request.distributions
        self._description = {
            "kind": request.kind,
            "n": request.n,
            "seed": request.seed,
            **details,
            "vary": {name: d.description for name, d in request.distributions.items()},
        } | ({"groups": request.groups} if request.groups != list(self.names) else {})

    def extremes(self, name: str) -> tuple[float, float]:
        return self._distributions[name].support

    def describe(self) -> dict[str, Any]:
        return self._description


def read_request(kind: str, distributions: Any, n: Any, seed: Any, groups: Groups | None = None) -> Request:
    """Errors carry the keys that a sweep has in a study file."""
    with under("vary"):
        given = checks.mapping(distributions, f"what a {kind} design varies")
        if not given:
            raise InputError(f"the {kind} design varies nothing", "give a distribution for each parameter")
        for name, distribution in given.items():
            with under(name):
                given[name] = as_distribution(distribution, name)
    with under("n"):
        n = checks.whole(n, "n", least=2)
        if n > 2**30:
            raise InputError(f"n = {n} is more than can be drawn", "the most is 2^30")
    with under("seed"):
        seed = checks.whole(seed, "seed", least=0)
    with under("groups"):
        return Request(kind, given, n, seed, _membership(list(given), {} if groups is None else groups))


def _membership(names: list[str], groups: Groups) -> list[str]:
    homes: dict[str, str] = {}
    for group, members in checks.mapping(groups, "groups").items():
        with under(group):
            for member in checks.names(members, f"the group {group!r}"):
                if homes.setdefault(checks.choice(member, "varied parameter", names), group) != group:
                    raise InputError(f"{member!r} is in two groups", "keep it in one")
    if clashes := [name for name in names if name not in homes and name in homes.values()]:
        raise InputError(
            f"the group {clashes[0]!r} has the name of a parameter outside it", "rename the group"
        )
    if len(set(homes.values())) == 1 and len(homes) == len(names):
        raise InputError("all the parameters are in one group", "there is nothing to compare it with")
    return [homes.get(name, name) for name in names]
