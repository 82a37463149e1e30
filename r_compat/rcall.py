"""A fitted call as an R call: as it stands, or as the equivalent one that R computes correctly."""

from dataclasses import dataclass, field

import numpy as np

from pysor.data.clusters import ranks
from pysor.data.hfunc import Expression
from pysor.fitting.fitted import Fitted, fit_naive
from pysor.formula.context import Context
from pysor.formula.design import Design
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import quote_name
from pysor.formula.syntax import Node
from pysor.formula.values import Value, as_factor, numbers
from pysor.method.tilt import identity
from r_compat import rsource
from r_compat.departures import Departure, beyond_r, needs_start, summarises

FRAME = "sor_data"


@dataclass
class RCall:
    """`columns` are the user's own, and `made` those that pysor worked out. `before` and `after` are lines of R."""

    columns: dict[str, Value] = field(default_factory=dict)
    made: dict[str, Value] = field(default_factory=dict)
    variables: dict[str, Value] = field(default_factory=dict)
    before: list[str] = field(default_factory=list)
    arguments: dict[str, str] = field(default_factory=dict)
    after: list[str] = field(default_factory=list)

    def code(self) -> str:
        """R code that expects the data frame and the variables, and leaves `fit`."""
        arguments = ",\n".join(f"  {name} = {text}" for name, text in self.arguments.items())
        return "\n".join([*self.before, f"fit <- SOR::sor(\n{arguments}\n)", *self.after])

    def objects(self) -> dict[str, Value | dict[str, Value]]:
        return {**self.variables, FRAME: self.columns | self.made}


def has_equivalent(fitted: Fitted, found: list[Departure]) -> bool:
    return not beyond_r(fitted.prepared) and all(departure.mendable(fitted.prepared) for departure in found)


def as_called(fitted: Fitted) -> RCall:
    return _Writer(fitted, False).call


def equivalent(fitted: Fitted) -> RCall:
    return _Writer(fitted, True).call


class _Writer:
    def __init__(self, fitted: Fitted, mend: bool) -> None:
        self.fitted, self.prepared, self.mend = fitted, fitted.prepared, mend
        prepared, model, given = fitted.prepared, fitted.prepared.model, fitted.prepared.call
        self.call = call = RCall({name: prepared.table.value(name) for name in prepared.memory.columns})
        for name, value in prepared.memory.variables.items():
            (call.made if len(value) == len(prepared.index) else call.variables)[name] = value
        family = model.family.name
        self.sigma = float(np.sqrt(fitted.estimate.nuisance)) if mend and family == "normal" else 1.0
        support = np.array([0.0, 1.0]) if model.support is None or family == "binomial" else model.support
        self.per = "" if self.sigma == 1 else " / sor_sigma"
        arguments = call.arguments
        arguments |= self.formulas()
        arguments |= self.vectors()
        arguments["family"] = rsource.string("poisson" if mend and family == "binomial" else family)
        if given.y0 and not mend:
            arguments["y0"] = rsource.number(given.y0)
        if model.h is not identity:
            arguments["hfunc"] = self.h(np.concatenate([prepared.sample.y, support, [0 if mend else given.y0]]))
        arguments["support"] = f"({rsource.numbers(support)}){self.per}" if self.per else rsource.numbers(support)
        arguments["data"] = FRAME
        start = fit_naive(prepared).estimate.beta if mend and needs_start(prepared) else model.init_beta
        if start is not None:
            arguments["init.beta"] = rsource.combined(map(rsource.number, start / self.sigma))
        if family == "normal" and not mend and given.init_sig_2 != 1:
            arguments["init.sig.2"] = rsource.number(given.init_sig_2)
        if family == "normal" and (not given.est_var or (mend and prepared.x.offset is not None)):
            arguments["est.var"] = "FALSE"
        arguments["CORSTR"] = rsource.string(model.correlation.name)
        if mend:
            self.mend_data()

    def make(self, stem: str, value: Value) -> str:
        """Add a column under a name that is free."""
        name = stem
        while name in self.call.columns or name in self.call.made or name in self.call.variables:
            name += "_"
        self.call.made[name] = value
        return name

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows of the fit, as a column of all rows."""
        column = np.zeros(len(self.prepared.index))
        column[self.prepared.rows] = values
        return column

    def variable(self, node: Node, design: Design) -> str:
        """R's text for a variable. One that R cannot compute goes over as a column."""
        prepared = self.prepared
        if (translated := rsource.in_r(node, prepared.memory.functions)) is not None:
            return rsource.text_of(translated)
        value = evaluate(node, design.formula.source, Context(prepared.table, {}, prepared.memory, replay=True))
        return quote_name(self.make(f"sor_term{len(self.call.made) + 1}", value))

    def right_side(self, design: Design) -> str:
        formula = design.formula
        texts = {label: self.variable(node, design) for label, node in formula.variables.items()}
        per = self.per if design is self.prepared.x else ""
        offsets = [self.variable(node.args[0], design) for node in formula.offsets]
        terms = [":".join(texts[label] for label in term) for term in formula.terms]
        # R orders the variables in a term by their first appearance, which expanding the terms could change.
        order = list(dict.fromkeys(label for term in formula.terms for label in term))
        if order != list(texts):
            terms.insert(0, "{0} - {0}".format(":".join(texts.values())))
        terms += [f"offset(({text}){per})" if per else f"offset({text})" for text in offsets]
        return " + ".join(["0"] * (not formula.intercept) + terms) or "1"

    def left_side(self, design: Design, values: np.ndarray, stem: str) -> str:
        node, prepared = design.formula.response, self.prepared
        assert node is not None
        if node.kind == "call" and node.value == "I":  # SOR fails on a response of class AsIs
            node = node.args[0]
        value = evaluate(node, design.formula.source, Context(prepared.table, {}, prepared.memory, replay=True))
        if (prepared.y if stem == "sor_y" else prepared.z).coding:
            # R takes only numbers and logicals here.
            one = as_factor(value).used_levels(prepared.rows[values == 1])[0]
            return f"as.numeric(({self.variable(node, design)}) == {rsource.string(one)})"
        return self.make(stem, self.padded(values)) if numbers(value).ndim == 2 else self.variable(node, design)

    def formulas(self) -> dict[str, str]:
        prepared, sample = self.prepared, self.prepared.sample
        x, w1, w2 = (prepared.designs[f"{name}_formula"] for name in ("y", "w1", "w2"))
        y = self.left_side(x, sample.y, "sor_y")
        sides = [self.right_side(design) for design in (w1, w2)]
        if self.mend:
            for k, aliased in enumerate(np.split(np.isnan(self.fitted.estimate.gamma), [len(w1.names)])):
                if aliased.any():
                    sides[k] = self.without(aliased, (w1, w2)[k])
        return {
            "y.formula": f"{f'({y}){self.per}' if self.per else y} ~ {self.right_side(x)}",
            "w1.formula": f"{self.left_side(w1, sample.z, 'sor_z')} ~ {sides[0]}",
            "w2.formula": f"~{sides[1]}",
        }

    def without(self, aliased: np.ndarray, design: Design) -> str:
        intercept = design.formula.intercept and not aliased[0]
        columns = design.columns[~aliased][intercept:]
        return " + ".join(
            [str(int(intercept)), *(self.make(f"sor_w{len(self.call.made) + 1}", self.padded(c)) for c in columns)]
        )

    def vectors(self) -> dict[str, str]:
        prepared, arguments = self.prepared, {}
        for name, values in prepared.given.items():
            given = getattr(prepared.call, name)
            if name == "pi1_pi0_ratio" and len(values) == 1:
                arguments["pi1.pi0.ratio"] = rsource.number(values[0])
                continue
            if self.mend and name in ("weights", "waves"):
                if name == "weights" or prepared.sample.clusters.positions is None:
                    continue
                given, values = None, self.padded(ranks(prepared.sample.clusters) + 1)
            elif name == "waves" and prepared.sample.clusters.positions is None:
                continue
            elif name == "id":
                # Codes keep apart the ids that R's doubles would merge.
                values = np.where(values < 0, np.nan, values + 1)
            if isinstance(given, str) and given in prepared.table.columns and self.goes_over_whole(given, name):
                self.call.columns[given] = prepared.table.value(given)
            else:
                given = self.make(f"sor_{name.rpartition('_')[2]}", values)
            arguments[name.replace("_", ".")] = f"{FRAME}${quote_name(given)}"
        return arguments

    def goes_over_whole(self, column: str, argument: str) -> bool:
        kind = np.asarray(self.prepared.table.raw(column)[:0]).dtype.kind
        if argument == "id" and all(isinstance(label, str) for label in self.prepared.subjects):
            return True
        return kind in "iuf" and not (np.abs(numbers(self.prepared.table.value(column))) >= 2**53).any()

    def h(self, points: np.ndarray) -> str:
        h, y = self.prepared.model.h, "y * sor_sigma" if self.per else "y"
        points, y0 = np.unique(points[:-1]), points[-1:]
        values = h(points)[0]
        if isinstance(h, Expression) and not (h.levels or (self.mend and summarises(h))):
            tree = rsource.in_r(h.tree, h.memory.functions)
            # Scaling there and back can move a point across a step of h.
            steady = np.allclose(h(points / self.sigma * self.sigma)[0], values, 1e-12, 1e-12 * np.abs(values).max())
            if tree is not None and steady and _finite_at(h, y0):
                names = {name: f"({rsource.literal(value)})" for name, value in h.memory.variables.items()}
                names[h.name] = f"({y})" if self.per else y
                tree = rsource.rewritten(
                    tree, lambda n: rsource.verbatim(names[n.value]) if n.kind == "name" and n.value in names else None
                )
                return f"function(y) {rsource.text_of(tree)}"
        # R evaluates h only at these points and y0, which cancels, so a table stands in for any function.
        self.call.variables |= {"sor_h": values, "sor_h_edges": (points[1:] + points[:-1]) / 2}
        return f"function(y) sor_h[findInterval({y}, sor_h_edges) + 1]"

    def mend_data(self) -> None:
        prepared, call = self.prepared, self.call
        left_out = np.setdiff1d(np.arange(len(prepared.index)), prepared.rows) + 1
        rows = f"[-({rsource.numbers(left_out)}), ]" if len(left_out) else ""
        if rows or any(design.levels for design in prepared.designs.values()):
            call.before.append(f"{FRAME} <- droplevels({FRAME}{rows})")
        if self.per:
            call.before.append(f"sor_sigma <- {rsource.number(self.sigma)}")
            call.after += [f"fit${name} <- fit${name} * sor_sigma" for name in ("coefs", "se.coefs")]


def _finite_at(h: Expression, y: np.ndarray) -> bool:
    try:
        h(y)
    except ValueError:
        return False
    return True
