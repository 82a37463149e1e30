"""The first step of a script: which rows were sampled and seen, which are fitted, and whose they are."""

import numpy as np
import pandas as pd

from pysor._for_r import (
    Factor,
    Logical,
    Node,
    Source,
    Table,
    Value,
    cohort_table,
    fitted_clusters,
    names_in,
    on_sampled_rows,
    parse,
)
from r_compat.numbers.reading import EXACT_IN_A_DOUBLE, argument_value
from r_compat.source import rsource
from r_compat.source.gee.draft import COHORT, Draft, depends_on_other_rows
from r_compat.source.rcall import FRAME
from r_compat.values import as_value


def write_subjects(draft: Draft) -> None:
    """Leaves `rows`, with sor_id and sor_cluster."""
    draft.step("The subjects, and the clusters that are taken to be independent.")
    draft.add(f"rows <- {FRAME}")
    draft.add(f"rows$sor_id <- {draft.argument('id') if 'id' in draft.data.given else 'seq_len(nrow(rows))'}")
    draft.add(f"rows$sor_cluster <- {_cluster(draft)}")


def _cluster(draft: Draft) -> str:
    given = draft.fitted.call.cluster
    table = draft.data.table
    if given is None:
        return "rows$sor_id"
    cohort = cohort_table(draft.fitted)
    if cohort is not None and cohort is not table and ids_match(draft, cohort):
        clusters = draft.use_column(given, cohort)
        ids = draft.use_column(draft.fitted.call.id, cohort)
        if _is_exact(cohort.value(given)):
            return f"{COHORT}${clusters}[match(rows$sor_id, {COHORT}${ids})]"
    elif isinstance(given, str) and given in table.names and _is_exact(as_value(table.raw(given))):
        draft.call.columns[given] = as_value(table.raw(given))
        return f"rows${rsource.name(given)}"
    elif not isinstance(given, str) or given in table.names:
        labels = table.raw(given) if isinstance(given, str) else table.aligned(given, "cluster")
        return draft.hand("cluster", pd.factorize(pd.Series(labels))[0].astype(float))
    draft.trust("the clusters", "Each fitted row's cluster.")
    return draft.hand_on_fitted_rows("cluster", fitted_clusters(draft.fitted))


def _is_exact(labels: Value) -> bool:
    """Whether R can tell the labels apart. It holds every number as a double."""
    return not (isinstance(labels, np.ndarray) and (np.abs(labels) >= EXACT_IN_A_DOUBLE).any())


def ids_match(draft: Draft, cohort: Table) -> bool:
    """Whether R can find the sample's subjects in a separate cohort. pysor also allows for lost leading zeros."""
    call = draft.fitted.call
    in_data = argument_value(call, draft.data, "id")
    in_cohort = cohort.value(call.id)
    rows = draft.data.sampled.rows
    if isinstance(in_data, Factor) and isinstance(in_cohort, Factor):
        return set(in_data.used_levels(rows)) <= set(in_cohort.levels)
    if isinstance(in_data, np.ndarray) and isinstance(in_cohort, np.ndarray):
        return _is_exact(in_cohort) and bool(np.isin(in_data[rows], in_cohort).all())
    return False


def write_rows(draft: Draft) -> None:
    """Leaves sor_seen and sor_fitted. A row outside the subgroup was seen, and so counts in the design."""
    condition = _condition(draft)
    if condition is None:
        draft.trust("the subgroup", "Which rows are in the subgroup, and which of the others count as sampled.")
        write_handed_rows(draft)
        return
    draft.step("A row is seen if it is complete.")
    given = draft.data.given
    vectors = [draft.argument(name) for name in given if len(given[name]) > 1]
    needed = list(dict.fromkeys([*_model_variables(draft), *(text.removeprefix("rows$") for text in vectors)]))
    draft.add(f"rows$sor_seen <- with(rows, complete.cases({', '.join(needed)}))")
    fitted = "rows$sor_seen"
    if condition:
        columns = rsource.combined(map(rsource.string, draft.data.memory.columns)) or "NULL"
        draft.add(f"inside <- with(rows, {condition}) == 1")
        draft.add(f"columns <- rows[{columns}]")
        draft.add(
            f"""
            # A column that nobody outside the subgroup has is not asked of them.
            outside <- inside %in% FALSE
            asked <- Filter(function(column) !all(is.na(column[outside])), columns)
            if (length(asked) < length(columns)) {{
              rows$sor_seen[outside] <- complete.cases({", ".join(["asked", "inside", *vectors])})[outside]
            }}
            rows$sor_seen <- rows$sor_seen & !is.na(inside)
            """
        )
        fitted += " & inside"
    if "weights" in given:
        fitted += f" & {draft.argument('weights')} > 0"
    draft.add(f"rows$sor_fitted <- {fitted}")


def write_handed_rows(draft: Draft) -> None:
    draft.step("The rows come from pysor.")
    seen = ~np.isnan(on_sampled_rows(draft.fitted, np.ones(1)))
    fitted = draft.padded(np.ones(1))
    draft.add(f"rows$sor_seen <- {draft.hand('seen', Logical(1.0 * seen))}")
    draft.add(f"rows$sor_fitted <- {draft.hand('fitted', Logical(fitted))}")


def _condition(draft: Draft) -> str | None:
    """R's text for `subset`. It is empty if there is no subgroup, and None if R cannot work it out."""
    given = draft.fitted.call.subset
    if given is None:
        return ""
    if not isinstance(given, str):
        return draft.make("sor_given_subset", draft.data.table.outside_value(given, "subset"))
    if given in draft.data.table.names:
        return draft.use_column(given)
    return draft.expression(parse(Source("subset", given)), draft.data.table)


def _model_variables(draft: Draft) -> list[str]:
    """R's text for all that a row must have. Every formula counts, whether or not the estimator uses it."""
    texts = []
    for matrix in draft.data.matrices.values():
        formula = matrix.formula
        for node in filter(None, [formula.response, *formula.variables.values(), *formula.offsets]):
            # R's poly() and the like take no missing values, so their columns are looked at in their place.
            parts = _columns_in(draft, node) if depends_on_other_rows(node) else [node]
            texts += [draft.variable(part, matrix) for part in parts]
    return texts


def _columns_in(draft: Draft, node: Node) -> list[Node]:
    names = names_in(node) & {*draft.call.columns, *draft.call.made}
    return [Node("name", name, node.at) for name in sorted(names)]
