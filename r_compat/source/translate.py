"""`from_r`: a pasted piece of R script, run in Python."""

from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import SORError, SORResult
from pysor._for_r import (
    FORMULA_FUNCTIONS,
    R_ARGUMENTS,
    Factor,
    Logical,
    Node,
    Source,
    caller_variables,
    fit_call,
    make_call,
    match_arguments,
    warn,
)
from r_compat.numbers import reading
from r_compat.numbers.departures import UNSORTED_VARIABLE, DepartureWarning, departures
from r_compat.source import base_r, rsource
from r_compat.source.interpreter import Interpreter
from r_compat.source.objects import Formula, Frame, Function, Given, Object, OfResponse, Variables, value_of
from r_compat.source.script import is_empty, without_prompts
from r_compat.source.vectors import PlacedError
from r_compat.values import to_python

_FORMALS = [name.replace("_", ".") for name in R_ARGUMENTS]
_SOUGHT_IN_DATA = ("id", "waves", "weights")
_THE_R_PACKAGE = (
    "The R package runs whole scripts: install it with python -m r_compat setup --r-package, and in R write "
    "library(pysor) in place of library(SOR)."
)
_LONGEST_SHOWN = 50  # values


def from_r(code: str, /, **objects: Any) -> SORResult:
    """Return pysor's fit for a piece of R script that calls `sor` once. It needs no R.

    The script may load packages, assign variables and columns, and pick rows. Lines that cannot affect the fit, such as
    plots, are passed over. Names mean what they mean in R. What is not supported is refused, with what to write
    instead. A `DepartureWarning` says where R's own numbers would be other than these.

    Args:
        code: The R text.
        **objects: The objects that the script uses but does not make, such as its data frame. An underscore stands for
            a dot in R's name. A name that is not given here is sought among your Python variables.

    Returns:
        The same result as `pysor.sor`. Its `call` is the call in Python.

    Examples:
        >>> import r_compat
        >>> script = '''
        ... library(SOR)
        ... early <- subset(d, time < 4)
        ... fit <- sor(symptoms ~ girl + time, referred ~ girl, id = id, family = "poisson", support = 0:25,
        ...            pi1.pi0.ratio = early$ratio, data = early)
        ... summary(fit)
        ... '''
        >>> r_compat.from_r(script, d=data).coefnames
        ['(Intercept)', 'girl', 'time']
    """
    source = Source("from_r", without_prompts(code) if isinstance(code, str) else code)
    reader = _CallReader(source, objects, caller_variables())
    try:
        reader.interpreter.run()
    except SORError as error:
        raise SORError(f"{error}\n{_THE_R_PACKAGE}") from error.__cause__
    call = make_call(**reader.values)
    python = ", ".join(f"{name}={reader.texts[name]}" for name in R_ARGUMENTS if name in reader.texts)
    fit = fit_call(replace(call, text=f"pysor.sor({python})"), ChainMap(reader.variables, reader.interpreter.scope))  # type: ignore[arg-type]
    found = [departure for departure in departures(fit._fitted) if departure.fails != "always"]
    if (
        reader.has_dollar
        and UNSORTED_VARIABLE not in found
        and not reading.is_sorted(fit._fitted.call, fit._fitted.data)
    ):
        found.append(UNSORTED_VARIABLE)
    warn(*(DepartureWarning(f"{departure} This is pysor's answer, which may not be R's.") for departure in found))
    if call.support is None and fit.family != "binomial":
        warn(DepartureWarning("With no support R would use 0 and 1. pysor chose one that does not matter."))
    return fit


class _CallReader:
    """The arguments of the script's call to sor(), as Python values and as Python text.

    `variables` holds those that the formulas name. `has_dollar` says whether a formula has d$x for a column of the
    data, which to R is a variable from outside it.
    """

    def __init__(self, source: Source, objects: Mapping[str, Any], caller: Mapping[str, Any]) -> None:
        self.interpreter = Interpreter(source, objects, caller, self.read)
        self.values: dict[str, Any] = {}
        self.texts: dict[str, str] = {}
        self.variables: dict[str, Any] = {}
        self.has_dollar = False
        self.data = Frame({}, "None")

    def read(self, call: Node, variables: Variables) -> None:
        names = [name.replace(".", "_") for name in match_arguments(_FORMALS, call.keywords)]
        nodes = {name: node for name, node in zip(names, call.args, strict=True) if not is_empty(node)}
        if "data" in nodes:
            self.read_data(self.interpreter.evaluate(nodes.pop("data"), variables))
        for name, node in nodes.items():
            thing = self.per_row(node, variables) if name in _SOUGHT_IN_DATA else self.evaluate(node, variables)
            if thing is None and name != "pi1_pi0_ratio":  # a ratio of NULL must not pass for no correction
                continue
            try:
                self.values[name], self.texts[name] = self.argument(name, thing, node, variables)
            except PlacedError:
                raise
            except SORError as error:
                place = self.interpreter.source.error(node.at, f"{name.replace('_', '.')}: {error}")
                raise PlacedError(str(place)) from None
        self.check_order()

    def evaluate(self, node: Node, variables: Variables) -> Object:
        return self.interpreter.evaluate(node, variables)

    def read_data(self, data: Object) -> None:
        if data is None:
            return
        # For anything else, Frame raises an error that says what data may be.
        self.data = data if isinstance(data, Frame) else Frame(data.item if isinstance(data, Given) else data)
        shape = "" if self.data.text else "<DataFrame {} x {}>".format(*self.data.pandas().shape)
        self.values["data"], self.texts["data"] = self.data.item, self.data.text or shape

    def per_row(self, node: Node, variables: Variables) -> Object:
        """R seeks a bare name in the data first, and the names in a longer expression among the variables.

        Where R would then find nothing, a column is taken.
        """
        if node.kind == "name" and node.value in self.data.table.names:
            return self.data.column(node.value)
        columns: dict[str, Object] = {}
        for name in {part.value for part in node.walk() if part.kind == "name"} & set(self.data.table.names):
            if name not in variables and not _is_variable(self.interpreter, name):
                columns[name] = self.data.column(name)
        return self.evaluate(node, variables.new_child(columns))

    def argument(self, name: str, thing: Object, node: Node, variables: Variables) -> tuple[Any, str]:
        if isinstance(thing, Given) and thing.frame is self.data and name in (*_SOUGHT_IN_DATA, "pi1_pi0_ratio"):
            return thing.column, repr(thing.column)
        if isinstance(thing, Given) and thing.text and (self.data.text or not isinstance(thing.item, pd.Series)):
            return thing.item, thing.text
        if name.endswith("formula"):
            formula = thing if isinstance(thing, Formula) else self.interpreter.formula_in(thing, node.at, variables)
            text = self.formula(formula)
            return text, repr(text)
        if name == "hfunc" and isinstance(thing, Function):
            text = self.hfunc(thing, node)
            return text, repr(text)
        return self.vector(name, thing)

    def vector(self, name: str, thing: Object) -> tuple[Any, str]:
        value = value_of(thing)
        item = to_python(value)
        if isinstance(value, np.ndarray) and len(value) > 1:
            if name == "pi1_pi0_ratio" and np.ptp(value) == 0 and len(value) == len(self.data):
                item = value[:1]  # rep(r, nrow(d)) is how R's users often give one number for every row
            elif name == "support" and not (text := rsource.numbers(value)).startswith("c("):
                return text, repr(text)
        if len(item) == 1 and name != "init_beta":
            return item.tolist()[0], repr(item.tolist()[0]).removesuffix(".0")
        # The call can be run again as it prints, so long as its data has a name in Python.
        if len(item) > _LONGEST_SHOWN and (self.data.text is None or isinstance(value, Factor | Logical)):
            return item, f"<{len(item)} values>"
        return item, repr(item.tolist())

    def hfunc(self, function: Function, node: Node) -> str:
        result = self.interpreter.apply(function, [None], [OfResponse(Node("name", "y", node.at))])
        if not isinstance(result, OfResponse):
            raise SORError("the function's value does not depend on its argument, which stands for the response.")
        return rsource.text_of(result.tree)

    def formula(self, formula: Formula) -> str:
        """The formula's text. The variables in it, and the parts that only a script can work out, are set aside."""
        columns, variables = self.data.table.names, formula.variables

        def set_aside(part: Node) -> Node | None:
            if part.kind == "name" and part.value not in columns:
                with suppress(KeyError):
                    self.keep(part.value, self.interpreter.find(part.value, variables))
            if not self.needs_script(part, variables):
                return None
            thing = self.evaluate(part, variables.new_child(self.data.columns()))
            if isinstance(thing, Given) and thing.frame is self.data:
                self.has_dollar = True
                return Node("name", thing.column, part.at)
            self.keep(rsource.text_of(part), thing)
            return Node("name", rsource.text_of(part), part.at)

        return rsource.text_of(rsource.rewritten(formula.tree, set_aside))

    def needs_script(self, part: Node, variables: Variables) -> bool:
        if part.kind != "call":
            return part.is_operator("$", "[", "[[")
        only_in_scripts = part.value not in FORMULA_FUNCTIONS and (
            part.value in base_r.FUNCTIONS or part.value == "with"
        )
        return only_in_scripts or isinstance(variables.get(part.value), Function)

    def keep(self, name: str, thing: Object) -> None:
        if isinstance(thing, Given) and thing.text and (self.data.text or not isinstance(thing.item, pd.Series)):
            self.variables[name] = thing.item
        else:
            self.variables[name] = to_python(value_of(thing))

    def check_order(self) -> None:
        """R matches rows by position. A Series whose index shows another order would be matched wrongly."""
        index = self.data.table.index
        for name, thing in self.interpreter.from_python.items():
            if not (isinstance(thing, Given) and isinstance(thing.item, pd.Series) and self.data.text):
                continue
            passed_whole = any(thing.item is item for item in (*self.values.values(), *self.variables.values()))
            if (
                not passed_whole
                and index is not None
                and len(thing.item) == len(index)
                and not thing.item.index.equals(index)
            ):
                raise SORError(
                    f"{name} is a Series whose index is not that of the data, and R matches rows by position. "
                    f"Pass {name}.loc[data.index] to match by label, or {name}.to_numpy() to match by position."
                )


def _is_variable(interpreter: Interpreter, name: str) -> bool:
    try:
        thing = interpreter.find(name, ChainMap())
    except KeyError:
        return False
    return not (isinstance(thing, Given) and callable(thing.item))
