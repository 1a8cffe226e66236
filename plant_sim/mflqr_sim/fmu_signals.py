"""An FMU's real variables as flat rows of numbers. FMI 3 gets and sets an array whole, with its last index fastest."""

from collections import defaultdict
from math import prod
from typing import Any, NamedTuple

import numpy as np

REAL = ("Real", "Float64", "Float32")  # the first is that of FMI 2


class Variable(NamedTuple):
    reference: int
    type: str
    size: int


class Element(NamedTuple):
    variable: Variable
    position: int
    is_an_input: bool


def elements_of(description: Any) -> dict[str, list[Element]]:
    """By name. An array stands for all of its elements, and each also has a name such as T[1] or A[2,1], from 1."""
    found = {}
    for each in (each for each in description.modelVariables if each.type in REAL):
        shape = tuple(each.shape or ())
        variable = Variable(each.valueReference, each.type, prod(shape))
        elements = [Element(variable, position, each.causality == "input") for position in range(variable.size)]
        if elements:
            found[each.name] = elements
        for element, index in zip(elements, np.ndindex(shape), strict=True) if shape else ():
            found[f"{each.name}[{','.join(str(at + 1) for at in index)}]"] = [element]
    return found


class Signals:
    def __init__(self, elements: list[Element]) -> None:
        self._variables: dict[str, list[Variable]] = defaultdict(list)  # by type, since each has its own function
        for variable in dict.fromkeys(element.variable for element in elements):
            self._variables[variable.type].append(variable)
        self._places = [(each.variable, each.position) for each in elements]

    def __len__(self) -> int:
        return len(self._places)

    def get(self, instance: Any) -> list[float]:
        whole = self._whole(instance)
        return [whole[place] for place in self._places]

    def set(self, instance: Any, values: list[float]) -> None:
        """The other elements of an array keep their values."""
        whole = dict(zip(self._places, values, strict=True))
        if len(whole) < sum(variable.size for variables in self._variables.values() for variable in variables):
            whole = self._whole(instance) | whole
        for kind, variables in self._variables.items():
            references = [variable.reference for variable in variables]
            getattr(instance, f"set{kind}")(references, [whole[place] for place in _places_of(variables)])

    def _whole(self, instance: Any) -> dict[tuple[Variable, int], float]:
        whole: dict[tuple[Variable, int], float] = {}
        for kind, variables in self._variables.items():
            places = _places_of(variables)
            count = () if kind == "Real" else (len(places),)
            values = getattr(instance, f"get{kind}")([variable.reference for variable in variables], *count)
            whole |= dict(zip(places, values, strict=True))
        return whole


def _places_of(variables: list[Variable]) -> list[tuple[Variable, int]]:
    return [(variable, position) for variable in variables for position in range(variable.size)]
