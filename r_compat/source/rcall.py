"""A fitted call as an R call: as the user made it, or as the equivalent one that R computes correctly."""

from dataclasses import dataclass, field

import numpy as np

from pysor._for_r import (
    Expression,
    Factor,
    Fitted,
    Matrix,
    ModelMatrix,
    Node,
    Value,
    as_factor,
    deparse,
    evaluate_in_fit,
    fit_by,
    identity,
    parse,
)
from r_compat.numbers import reading
from r_compat.numbers.departures import Departure, beyond_r, needs_start, overwritten, summarises
from r_compat.source import rsource
from r_compat.values import as_value

FRAME = "sor_data"
_FORMULAS = ("y_formula", "w1_formula", "w2_formula")
_FORMULA_OPERATORS = ("~", "+", "-", "*", ":", "/", "^", "%in%", "(")


@dataclass
class RCall:
    """A call to SOR with the objects that it needs.

    Attributes:
        columns: The user's own columns that the call uses.
        unused: The user's other columns, which R looks at all the same.
        made: Columns that pysor worked out.
        variables: Objects outside the data frame.
        before, after: Lines of R.
    """

    columns: dict[str, Value] = field(default_factory=dict)
    unused: dict[str, Value] = field(default_factory=dict)
    made: dict[str, Value] = field(default_factory=dict)
    variables: dict[str, Value] = field(default_factory=dict)
    before: list[str] = field(default_factory=list)
    arguments: dict[str, str] = field(default_factory=dict)
    after: list[str] = field(default_factory=list)

    def code(self) -> str:
        """R code that expects the data frame and the variables, and leaves `fit`."""
        arguments = ",\n".join(f"  {name} = {text}" for name, text in self.arguments.items())
        return "\n".join([*self.before, f"fit <- SOR::sor(\n{arguments}\n)", *self.after])

    def in_one_line(self) -> str:
        arguments = ", ".join(f"{name} = {text}" for name, text in self.arguments.items())
        return "; ".join([*self.before, f"fit <- SOR::sor({arguments})", *self.after]).replace(",\n    ", ", ")

    def objects(self) -> dict[str, Value | dict[str, Value]]:
        frame = self.columns | self.unused | self.made
        return {**self.variables, FRAME: frame} if frame else {**self.variables}


def has_equivalent(fitted: Fitted, found: list[Departure]) -> bool:
    return not beyond_r(fitted.prepared) and all(departure.mendable(fitted) for departure in found)


def as_called(fitted: Fitted) -> RCall:
    """The user's own call on the whole frame. Only what R has no words for is worked out in Python."""
    return _AsCalled(fitted).write()


def equivalent(fitted: Fitted) -> RCall:
    """The call that gets round every departure that can be got round."""
    return _Equivalent(fitted).write()


class Writer:
    """A fit's formulas and columns in R's words. `call` gathers the objects that those words need."""

    sigma = 1.0  # the unit in which R is given the response

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.data = fitted, fitted.data
        self.call = RCall({name: self.data.table.value(name) for name in self.data.memory.columns})
        self.renamed: dict[str, str] = {}
        self.family = self.fitted.model.family.name
        support = self.fitted.model.support
        self.support = np.array([0.0, 1.0]) if support is None or self.family == "binomial" else support

    def free_name(self, stem: str) -> str:
        call = self.call
        while any(stem in names for names in (call.columns, call.unused, call.made, call.variables)):
            stem += "_"
        return stem

    def make(self, stem: str, value: Value) -> str:
        """Add a column, and return its name."""
        name = self.free_name(stem)
        self.call.made[name] = value
        return name

    def own_column(self, argument: str, value: Value) -> str | None:
        """R's text for the user's column that an argument names, if that column is `value` as it stands."""
        given, table = getattr(self.fitted.call, argument), self.data.table
        if not (isinstance(given, str) and given in table.names):
            return None
        column = as_value(table.raw(given))
        if isinstance(column, Factor) and isinstance(value, Factor):
            same = column.levels == value.levels
        else:
            both_numbers = isinstance(column, np.ndarray) and isinstance(value, np.ndarray)
            same = both_numbers and np.array_equal(np.asarray(column), np.asarray(value), equal_nan=True)
        if not same:
            return None
        self.call.unused.pop(given, None)
        self.call.columns[given] = column
        return f"{FRAME}${rsource.name(given)}"

    def variable(self, node: Node, matrix: ModelMatrix) -> str:
        """R's text for a variable. One that R cannot compute goes over as a column."""
        translated = rsource.in_r(node, self.data.memory.functions)
        if translated is None:
            value = evaluate_in_fit(node, matrix, self.data)
            return rsource.name(self.make(f"sor_term{len(self.call.made) + 1}", value))
        return rsource.text_of(rsource.with_names(translated, self.renamed))

    def scaled(self, text: str) -> str:
        return text if self.sigma == 1 else f"({text}) / sor_sigma"

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows of the fit, as a column of all rows."""
        column = np.zeros(len(self.data.index))
        column[self.data.rows] = values
        return column

    def terms_as_written(self, matrix: ModelMatrix) -> str:
        """The right side as it was written, so that R does its own algebra."""

        def in_r(node: Node) -> Node | None:
            if node.is_operator(*_FORMULA_OPERATORS):
                return None
            if node.kind == "call" and node.value.endswith("offset") and len(node.args) == 1:
                return rsource.verbatim(f"{node.value}({self.variable(node.args[0], matrix)})")
            if deparse(node) not in matrix.formula.variables:  # a number, or a term that is taken out
                return rsource.in_r(node, ()) or node
            return rsource.verbatim(self.variable(node, matrix))

        tree = parse(matrix.formula.source)
        # R needs even the columns of a term that the formula takes out again.
        for node in tree.walk():
            if node.kind == "name" and node.value in self.call.unused:
                self.call.columns[node.value] = self.call.unused.pop(node.value)
        return rsource.text_of(rsource.rewritten(tree.args[-1], in_r))

    def left_side(self, matrix: ModelMatrix, values: np.ndarray, stem: str) -> str:
        """R takes only plain numbers and logicals here."""
        assert matrix.formula.response is not None
        value = reading.response_value(self.data, matrix)
        if isinstance(value, Matrix):
            return self.make(stem, self.padded(values))
        text = self.variable(_without_as_is(matrix.formula.response), matrix)
        if isinstance(value, Factor):
            one = as_factor(value).used_levels(self.data.rows[values == 1])[0]
            return f"as.numeric(({text}) == {rsource.string(one)})"
        return text

    def right_side(self, matrix: ModelMatrix) -> str:
        """The terms multiplied out, so that no dot is left."""
        formula = matrix.formula
        texts = {label: self.variable(node, matrix) for label, node in formula.variables.items()}
        offsets = [self.variable(node.args[0], matrix) for node in formula.offsets]
        terms = [] if formula.intercept else ["0"]
        # R orders the variables in a term by their first appearance, which expanding the terms could change.
        order = list(dict.fromkeys(label for term in formula.terms for label in term))
        if order != list(texts):
            terms.append("{0} - {0}".format(":".join(texts.values())))
        terms += [":".join(texts[label] for label in term) for term in formula.terms]
        terms += [f"offset({self.scaled(text) if matrix is self.data.x else text})" for text in offsets]
        return " + ".join(terms) or "1"

    def h(self, y0: float, *, fix_summaries: bool) -> str:
        """hfunc as an R function."""
        h, y = self.fitted.model.h, "y" if self.sigma == 1 else "y * sor_sigma"
        points = np.unique(np.concatenate([self.fitted.sample.y, self.support]))
        values = h(points)[0]
        if isinstance(h, Expression) and not (h.levels or (fix_summaries and summarises(h))):
            tree = rsource.in_r(h.tree, h.memory.functions)
            # Scaling there and back can move a point across a step of h.
            steady = np.allclose(h(points / self.sigma * self.sigma)[0], values, 1e-12, 1e-12 * np.abs(values).max())
            if tree is not None and steady and _finite_at(h, np.array([y0], dtype=float)):
                names = {name: f"({rsource.literal(value)})" for name, value in h.memory.variables.items()}
                names[h.name] = y if self.sigma == 1 else f"({y})"
                return f"function(y) {rsource.text_of(rsource.with_names(tree, names))}"
        # R evaluates h only at these points and y0, which cancels, so a table stands in for any function.
        self.call.variables |= {"sor_h": values, "sor_h_edges": (points[1:] + points[:-1]) / 2}
        return f"function(y) sor_h[findInterval({y}, sor_h_edges) + 1]"


class _AsCalled(Writer):
    def write(self) -> RCall:
        call, arguments = self.call, self.call.arguments
        given, model = self.fitted.call, self.fitted.model
        call.unused = {
            name: value for name, value in reading.all_columns(self.data).items() if name not in call.columns
        }
        call.variables |= self.data.memory.variables
        for name in _FORMULAS:
            arguments[name.replace("_", ".")] = self.formula(self.data.matrices[name])
        for name in self.data.given:
            arguments[name.replace("_", ".")] = self.vector(name)
        arguments["family"] = rsource.string(self.family)
        if given.y0:
            arguments["y0"] = rsource.number(given.y0)
        if model.h is not identity:
            arguments["hfunc"] = self.h(given.y0, fix_summaries=False)
        arguments["support"] = rsource.numbers(self.support)
        if self.data.table.columns:
            arguments["data"] = FRAME
        if model.init_beta is not None:
            arguments["init.beta"] = rsource.combined(map(rsource.number, model.init_beta))
        if self.family == "normal" and given.init_sig_2 != 1:
            arguments["init.sig.2"] = rsource.number(given.init_sig_2)
        if self.family == "normal" and not given.est_var:
            arguments["est.var"] = "FALSE"
        arguments["CORSTR"] = rsource.string(model.correlation.name)
        return call

    def formula(self, matrix: ModelMatrix) -> str:
        terms = self.terms_as_written(matrix)
        *left, _ = parse(matrix.formula.source).args
        return f"{self.variable(left[0], matrix)} ~ {terms}" if left else f"~{terms}"

    def vector(self, argument: str) -> str:
        value = reading.argument_value(self.fitted.call, self.data, argument)
        if isinstance(value, np.ndarray) and len(value) == 1:
            return rsource.number(value[0])
        if (column := self.own_column(argument, value)) is not None:
            return column
        name = self.free_name(f"sor_{argument.rpartition('_')[2]}")
        self.call.variables[name] = value
        return name


class _Equivalent(Writer):
    def write(self) -> RCall:
        arguments, model = self.call.arguments, self.fitted.model
        if self.family == "normal":
            self.sigma = float(np.sqrt(self.fitted.solution.point.nuisance))
        self.gather_variables()
        arguments |= self.formulas()
        arguments |= self.vectors()
        arguments["family"] = rsource.string("poisson" if self.family == "binomial" else self.family)
        if model.h is not identity:
            arguments["hfunc"] = self.h(0, fix_summaries=True)
        arguments["support"] = self.scaled(rsource.numbers(self.support))
        arguments["data"] = FRAME
        start = (
            fit_by("naive", self.fitted.prepared).solution.beta
            if needs_start(self.fitted.call, self.data)
            else model.init_beta
        )
        if start is not None:
            arguments["init.beta"] = rsource.combined(map(rsource.number, start / self.sigma))
        if self.family == "normal" and (not self.fitted.call.est_var or self.data.x.offset is not None):
            arguments["est.var"] = "FALSE"
        arguments["CORSTR"] = rsource.string(model.correlation.name)
        self.drop_rows()
        if self.sigma != 1:
            self.call.before.append(f"sor_sigma <- {rsource.number(self.sigma)}")
            self.call.after += [f"fit${name} <- fit${name} * sor_sigma" for name in ("coefs", "se.coefs")]
        return self.call

    def gather_variables(self) -> None:
        """Put every variable with rows in the frame, where R sorts it, and under a name that R leaves alone."""
        call = self.call
        for name, value in self.data.memory.variables.items():
            (call.made if len(value) == len(self.data.index) else call.variables)[name] = value
        for name in overwritten(self.fitted.call, self.data):
            holder = next(names for names in (call.columns, call.made, call.variables) if name in names)
            self.renamed[name] = self.free_name(f"{name}_")
            (call.variables if holder is call.variables else call.made)[self.renamed[name]] = holder.pop(name)

    def formulas(self) -> dict[str, str]:
        x, w1, w2 = (self.data.matrices[name] for name in _FORMULAS)
        sample = self.fitted.sample
        aliased_w1, aliased_w2 = np.split(np.isnan(self.fitted.solution.gamma), [len(w1.names)])
        return {
            "y.formula": f"{self.scaled(self.left_side(x, sample.y, 'sor_y'))} ~ {self.right_side(x)}",
            "w1.formula": f"{self.left_side(w1, sample.z, 'sor_z')} ~ {self.without(aliased_w1, w1)}",
            "w2.formula": f"~{self.without(aliased_w2, w2)}",
        }

    def without(self, aliased: np.ndarray, matrix: ModelMatrix) -> str:
        """The right side less its aliased columns."""
        if not aliased.any():
            return self.right_side(matrix)
        intercept = matrix.formula.intercept and not aliased[0]
        columns = matrix.columns[~aliased][intercept:]
        names = [self.make(f"sor_w{len(self.call.made) + 1}", self.padded(column)) for column in columns]
        return " + ".join([str(int(intercept)), *names])

    def vectors(self) -> dict[str, str]:
        sample, arguments = self.fitted.sample, {}
        for name, values in self.data.given.items():
            if name == "waves" and sample.subjects.positions is not None:
                arguments[name] = f"{FRAME}${self.make('sor_waves', self.padded(sample.subjects.ranks + 1))}"
            elif name == "pi1_pi0_ratio" and len(values) == 1:
                arguments["pi1.pi0.ratio"] = rsource.number(values[0])
            elif name in ("id", "pi1_pi0_ratio") or (name == "weights" and sample.weights is not None):
                value = reading.argument_value(self.fitted.call, self.data, name)
                text = self.own_column(name, value)
                if text is None:
                    text = f"{FRAME}${self.make('sor_' + name.rpartition('_')[2], value)}"
                arguments[name.replace("_", ".")] = text
        return arguments

    def drop_rows(self) -> None:
        """Leave out the rows that pysor left out, and the levels that no row has."""
        call = self.call
        left_out = np.setdiff1d(np.arange(len(self.data.index)), self.data.rows) + 1
        rows = f"[-({rsource.numbers(left_out)}), ]" if len(left_out) else ""
        if rows or any(isinstance(value, Factor) for value in (call.columns | call.made).values()):
            call.before.append(f"{FRAME} <- droplevels({FRAME}{rows})")


def _without_as_is(node: Node) -> Node:
    """The expression with brackets in place of I(), whose class R cannot take in a response."""

    def unwrap(part: Node) -> Node | None:
        if part.kind == "call" and part.value == "I":
            return Node("operator", "(", part.at, (_without_as_is(part.args[0]),))
        return None

    return rsource.rewritten(node, unwrap)


def _finite_at(h: Expression, y: np.ndarray) -> bool:
    try:
        h(y)
    except ValueError:
        return False
    return True
