"""The second step of a script: each row's weight, which R finds from the design wherever it can."""

import ast
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysor._for_r import (
    Node,
    Table,
    cohort_table,
    has_estimated_weights,
    has_modelled_weights,
    listing,
    names_in,
    numbered_cells,
    numbers,
    raking_variables,
    right_side,
    sampling_table,
)
from r_compat.source import rsource
from r_compat.source.gee.arguments import IN_THE_WEIGHTS
from r_compat.source.gee.draft import COHORT, TABLE, Draft
from r_compat.source.gee.rows import ids_match, write_handed_rows, write_rows
from r_compat.values import as_value

_NUMBERS = ("probability", "count", "prevalence", "se")  # the columns of `sampling` that do not define its cells
_CELL_OF = """
# TRUE and 1 are the same level.
as_level <- function(x) as.character(if (is.logical(x)) 1 * x else x)
cell_of <- function(...) do.call(paste, c(lapply(list(...), as_level), sep = " / "))
"""


@dataclass(frozen=True)
class Weighting:
    """What the weights' step left in R, besides rows$sor_weight.

    Attributes:
        kind: What the standard errors must allow for. "counts" leaves the frames `chosen` and `everyone`, with a row
            for each sampled unit and for each of the cohort's. "prevalence" leaves `chosen` alone. With "handed", pysor
            estimated the weights, and R cannot allow for that.
        size: The number of the cohort's units, where they were counted.
        is_raked: Whether the weights are raked to more than the cells.
    """

    kind: Literal["known", "counts", "prevalence", "handed"]
    size: float = 0
    is_raked: bool = False


class WeightsBeyondRError(Exception):
    """R cannot find the weights. The message names the cause, and can follow "because of"."""


def write_weights(draft: Draft, sampling: Any) -> Weighting:
    """`sampling` is the call's argument, or None if only the fit is at hand, since a fit does not keep its table."""
    if in_the_weights := [f"{name}=" for name in IN_THE_WEIGHTS if name in draft.fitted.call.shown]:
        raise WeightsBeyondRError(listing(in_the_weights))
    if has_modelled_weights(draft.fitted):
        raise WeightsBeyondRError("a factor in them that pysor modelled")
    write_rows(draft)
    weighting = _write_design(draft, sampling)
    if "weights" in draft.data.given:
        draft.add(f"rows$sor_weight <- rows$sor_weight * {draft.argument('weights')}")
    return weighting


def _write_design(draft: Draft, sampling: Any) -> Weighting:
    fitted = draft.fitted
    shown = fitted.call.shown
    source = fitted.study.source
    if fitted.method == "naive" or source == "simple":
        return _known(draft, "No weight is given for the sampling.", "1")
    if fitted.call.pi0_text is not None:
        raise WeightsBeyondRError("a pi0 that was given after the fit")
    if "cohort" in shown and "sampling" in shown:
        raise WeightsBeyondRError("sampling= together with cohort=")
    if source == "cohort":
        return _from_cohort(draft)
    if source == "ratio":
        weight = f"1 / {draft.argument('pi1_pi0_ratio')}^with(rows, {_yes_no_marker(draft)})"
        return _known(draft, "The weights, from the ratio of the sampling probabilities.", weight)
    if shown.get("sampling", "").startswith(("'", '"')):
        name = ast.literal_eval(shown["sampling"])
        if name not in draft.data.table.names:
            raise WeightsBeyondRError("probabilities that are not a column of the data")
        column = draft.use_column(name)
        return _known(draft, "The weights, from each row's own probability.", f"1 / rows${column}")
    if source in ("probability", "count", "prevalence"):
        return _from_table(draft, sampling)
    raise WeightsBeyondRError("this kind of design")


def write_handed_weights(draft: Draft, cause: str) -> Weighting:
    weights = draft.result.row_weights().to_numpy()
    write_handed_rows(draft)
    _known(draft, "So do their weights.", draft.hand("weight", weights))
    draft.trust("the weights", f"Which rows are fitted, and each one's final weight, because of {cause}.")
    return Weighting("handed" if has_estimated_weights(draft.fitted) else "known")


def _known(draft: Draft, comment: str, weight: str) -> Weighting:
    draft.step(comment)
    draft.add("rows <- rows[rows$sor_seen, ]")
    draft.add(f"rows$sor_weight <- {weight}")
    return Weighting("known")


def _yes_no_marker(draft: Draft) -> str:
    return draft.left_side(draft.data.matrices["w1_formula"], draft.fitted.sample.z, "sor_given_z")


def _marker(draft: Draft) -> list[Node]:
    """Z, or nothing if the study had no marker."""
    marker = draft.data.matrices["w1_formula"].formula.response
    return [] if marker is None else [marker]


def _cells(frame: str, variables: list[str]) -> str:
    return f"with({frame}, cell_of({', '.join(variables)}))" if variables else f'rep("all", nrow({frame}))'


def _write_chosen(draft: Draft, columns: str = "") -> None:
    """Leaves `chosen`, with a row for each sampled unit."""
    if draft.fitted.study.by_subject:
        draft.add("# Subjects were sampled.\nrows$sor_unit <- as.character(rows$sor_id)")
    else:
        draft.add("# Visits were sampled.\nrows$sor_unit <- as.character(seq_len(nrow(rows)))")
    draft.add(
        f"""
        chosen <- with(rows, data.frame(unit = sor_unit, cell = sor_cell, cluster = as.character(sor_cluster){columns}))
        chosen <- unique(chosen)
        stopifnot(!anyDuplicated(chosen$unit))
        """
    )


def _write_weights_of_units(draft: Draft) -> None:
    draft.add("rows$sor_weight <- chosen$weight[match(rows$sor_unit, chosen$unit)]")


def _from_table(draft: Draft, sampling: Any) -> Weighting:
    fitted = draft.fitted
    source = fitted.study.source
    in_data, in_table = _send_numbered_table(draft) if sampling is None else _send_table(draft, sampling)
    draft.step(f"The weights, from the {source} in each line of the design's table.")
    draft.add(_CELL_OF)
    draft.add(
        f"""
        rows <- rows[rows$sor_seen, ]
        rows$sor_cell <- {_cells("rows", in_data)}
        listed <- {_cells(TABLE, in_table)}
        stopifnot(rows$sor_cell %in% listed)
        """
    )
    if source == "probability":
        draft.add(f"rows$sor_weight <- 1 / {TABLE}$probability[match(rows$sor_cell, listed)]")
        return Weighting("known")
    if source == "prevalence":
        return _from_prevalences(draft)
    _write_chosen(draft)
    draft.add(
        f"""
        sizes <- c(table(chosen$cell))
        counts <- {TABLE}$count[match(names(sizes), listed)]
        chosen$weight <- (counts / sizes)[match(chosen$cell, names(sizes))]
        """
    )
    _write_weights_of_units(draft)
    # Counts do not say how the unsampled are clustered, so with clusters or visits they are taken as known.
    if fitted.call.cluster is not None or not fitted.study.by_subject:
        return Weighting("known")
    draft.add(
        """
        # In the cohort, one row stands for all the unsampled of a cell.
        others <- paste("unsampled", names(sizes))
        everyone <- rbind(
          data.frame(chosen[c("unit", "cell", "cluster")], copies = 1),
          data.frame(unit = others, cell = names(sizes), cluster = others, copies = counts - sizes)
        )
        """
    )
    _write_known_of_all(draft, [])
    return Weighting("counts", size=float(numbers(draft.frames[TABLE]["count"]).sum()))


def _send_table(draft: Draft, sampling: Any) -> tuple[list[str], list[str]]:
    """Send the user's table. Returns R's text for the variables of the cells, in the data and in the table."""
    table = sampling_table(sampling)
    frame = draft.frames[TABLE] = {name: table.value(name) for name in table.names}
    if not all(isinstance(frame[name], np.ndarray) for name in _NUMBERS if name in frame):
        raise WeightsBeyondRError("numbers that sampling= has as text")
    keys = [name for name in table.names if name not in _NUMBERS]
    in_data = []
    in_table = []
    for marker in _marker(draft) if "prevalence" not in frame else []:
        text = draft.expression(marker, draft.data.table)
        label = draft.fitted.data.sampled.z_name
        if text is None:
            raise WeightsBeyondRError("a Z that R cannot work out as pysor does")
        in_data.append(text)
        in_table.append(rsource.name(label) if label in keys else text)
        keys = [name for name in keys if name not in ({label} if label in keys else names_in(marker))]
    strata = [draft.use_column(name) for name in keys]
    return in_data + strata, in_table + strata


def _send_numbered_table(draft: Draft) -> tuple[list[str], list[str]]:
    numbered = numbered_cells(draft.fitted)
    if numbered is None:
        raise WeightsBeyondRError("a table of the design, which a fit does not keep")
    lines, columns = numbered
    name = draft.make("sor_given_line", lines)
    draft.frames[TABLE] = {name: np.arange(len(next(iter(columns.values()))), dtype=float), **columns}
    draft.handed.append("Which line of the design's table each row belongs to.")
    return [name], [name]


def _from_prevalences(draft: Draft) -> Weighting:
    draft.frames[TABLE].setdefault("se", np.zeros(len(draft.frames[TABLE]["prevalence"])))
    draft.add(f"rows$sor_z <- with(rows, {_yes_no_marker(draft)})")
    _write_chosen(draft, ", z = sor_z")
    draft.add(
        f"""
        chosen$prevalence <- {TABLE}$prevalence[match(chosen$cell, listed)]
        chosen$se <- {TABLE}$se[match(chosen$cell, listed)]
        chosen$split <- ave(1 * chosen$z, chosen$cell)
        chosen$weight <- with(chosen, ifelse(z == 1, prevalence / split, (1 - prevalence) / (1 - split)))
        """
    )
    _write_weights_of_units(draft)
    return Weighting("prevalence")


def _from_cohort(draft: Draft) -> Weighting:
    fitted = draft.fitted
    by_subject = fitted.study.by_subject
    cohort = cohort_table(fitted)
    if cohort is None:
        raise WeightsBeyondRError("a cohort that a pickled fit does not keep")
    is_data = cohort is draft.data.table
    if not is_data and not ids_match(draft, cohort):
        raise WeightsBeyondRError("ids that data and cohort write differently")
    if _clusters_were_sampled(draft, cohort):
        raise WeightsBeyondRError("clusters that are each wholly in or out of the sample")
    variables = [*_marker(draft), *right_side("strata", fitted.call.strata, cohort).variables.values()]
    frame = "rows" if is_data else COHORT
    ids = "rows$sor_id" if is_data else f"{COHORT}${draft.use_column(fitted.call.id, cohort)}"
    clusters = "rows$sor_cluster" if is_data else ids
    if not is_data and fitted.call.cluster is not None:
        clusters = f"{COHORT}${draft.use_column(fitted.call.cluster, cohort)}"

    draft.step("The weights, from the number in each cell of the cohort and of the sample.")
    draft.add(_CELL_OF)
    draft.add(
        f"""
        everyone <- data.frame(unit = as.character({ids}), cluster = as.character({clusters}), copies = 1)
        everyone$cell <- {_cells(frame, _texts(draft, variables, cohort))}
        """
    )
    raking = _hand_raking_variables(draft, is_data) if fitted.method == "calibrated" else []
    draft.add("rows <- rows[rows$sor_seen, ]")
    if by_subject:
        draft.add(
            """
            stopifnot(!anyDuplicated(unique(everyone[c("unit", "cell")])$unit))
            everyone <- everyone[!duplicated(everyone$unit), ]
            rows$sor_cell <- everyone$cell[match(as.character(rows$sor_id), everyone$unit)]
            """
        )
    else:
        draft.add(f"rows$sor_cell <- {_cells('rows', _texts(draft, variables, draft.data.table))}")
    _write_chosen(draft)
    draft.add("chosen$weight <- c(table(everyone$cell))[chosen$cell] / c(table(chosen$cell))[chosen$cell]")
    for name in raking:
        draft.add(f"chosen${name} <- rows$sor_given_{name}[match(chosen$unit, rows$sor_unit)]")
    _write_known_of_all(draft, raking)
    if raking:
        draft.add(
            """
            raked <- survey::calibrate(
              survey::svydesign(~1, weights = ~weight, data = chosen), known_of_all,
              colSums(model.matrix(known_of_all, everyone)), calfun = "raking", epsilon = 1e-9, maxit = 100
            )
            chosen$weight <- weights(raked)
            """
        )
    _write_weights_of_units(draft)
    assert cohort.index is not None
    return Weighting("counts", size=len(cohort.index), is_raked=bool(raking))


def _texts(draft: Draft, variables: list[Node], table: Table) -> list[str]:
    texts = [draft.expression(node, table) for node in variables]
    if None in texts:
        raise WeightsBeyondRError("a Z or a stratum that R cannot work out as pysor does")
    return list(filter(None, texts))


def _clusters_were_sampled(draft: Draft, cohort: Table) -> bool:
    """Whether each cluster is wholly in the sample or wholly out of it, and some are out."""
    call = draft.fitted.call
    if call.cluster is None:
        return False
    rows = draft.data.sampled.rows
    given = cohort.raw(call.cluster) if isinstance(call.cluster, str) else cohort.aligned(call.cluster, "cluster")
    if cohort is draft.data.table:
        ids = draft.data.given.get("id", np.arange(len(given)))
        sampled_ids = ids[rows]
    else:
        ids = _labels(cohort, call.id)
        sampled_ids = _labels(draft.data.table, call.id)[rows]
    shares = pd.Series(ids).isin(sampled_ids).groupby(np.asarray(given)).mean()
    return bool(shares.isin([0, 1]).all() and (shares == 0).any())


def _labels(table: Table, name: str) -> np.ndarray:
    value = as_value(table.raw(name))
    return value if isinstance(value, np.ndarray) else np.asarray(table.raw(name)).astype(str)


def _hand_raking_variables(draft: Draft, is_data: bool) -> list[str]:
    """Returns their names in `everyone`."""
    names = []
    for number, (of_data, of_cohort) in enumerate(raking_variables(draft.fitted), start=1):
        name = f"score{number}"
        draft.call.made[f"sor_given_{name}"] = of_data
        holder = draft.call.made if is_data else draft.frames[COHORT]
        holder[f"sor_given_cohort_{name}"] = of_cohort
        draft.add(f"everyone${name} <- {'rows' if is_data else COHORT}$sor_given_cohort_{name}")
        names.append(name)
    if names:
        draft.handed.append(
            "The variables to rake to besides the cells, which are pysor's predicted scores. R does the raking itself."
        )
        draft.not_checked.append("How those variables were predicted and chosen.")
    else:
        draft.not_checked.append("pysor's finding that no score was worth raking to, so that the fit is that of IPW.")
    return names


def _write_known_of_all(draft: Draft, raking: list[str]) -> None:
    """Leaves the formula of the variables whose totals the weighted sample shares with the cohort."""
    terms = ", ".join(map(rsource.string, ["1", *raking]))
    draft.add(
        f"""
        everyone$cell <- factor(everyone$cell)
        chosen$cell <- factor(chosen$cell, levels(everyone$cell))
        known_of_all <- reformulate(c(if (nlevels(everyone$cell) > 1) "cell", {terms}))
        """
    )
