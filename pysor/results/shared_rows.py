"""Which coefficients of several fits belong in one row of a table, and where a row means something else in each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pysor.results.record import Record
from pysor.results.render.labels import Labels, NamePart

_Identity = tuple[tuple[str, str], ...]  # each variable of a coefficient, with its level or other suffix


def with_shared_names(columns: Mapping[str, Sequence[Record]]) -> dict[str, list[Record]]:
    """The same records, in which a name stands for one coefficient in all of them.

    R calls both level 2 of `dose` and the column `dose2` "dose2". The level becomes "dose[2]", as it does in one fit.
    An interaction has its variables in the order of the first fit that has it.
    """
    orders: dict[frozenset[str], list[str]] = {}
    columns = {name: [_in_shared_order(record, orders) for record in records] for name, records in columns.items()}
    identities: dict[str, set[_Identity]] = {}
    for records in columns.values():
        for record in records:
            for name in record.names:
                identity = _identity(record, name)
                identities.setdefault(_name_in_r(identity), set()).add(identity)
    ambiguous = {identity for found in identities.values() if len(found) > 1 for identity in found}
    return {name: [_with_brackets(record, ambiguous) for record in records] for name, records in columns.items()}


def _in_shared_order(record: Record, orders: dict[frozenset[str], list[str]]) -> Record:
    """`orders` has those of the terms of the earlier fits, and gains this one's."""
    names = list(record.names)
    name_parts = list(record.name_parts)
    terms = {}
    for term, places in record.terms.items():
        own = [part.variable for part in record.vocabulary.parts[record.names[places[0]]]] if places else []
        shared = orders.setdefault(frozenset(own), own)
        terms[term if shared == own else ":".join(shared)] = places
        if shared != own:
            for k in places:
                name_parts[k] = tuple(record.name_parts[k][own.index(variable)] for variable in shared)
                names[k] = ":".join(name_parts[k])
    return replace(record, names=tuple(names), name_parts=tuple(name_parts), terms=terms)


def _identity(record: Record, name: str) -> _Identity:
    return tuple((part.variable, _suffix(part)) for part in record.vocabulary.parts[name])


def _suffix(part: NamePart) -> str:
    if part.text == part.variable:
        return ""
    return part.suffix if part.levels else part.suffix.removeprefix("[").removesuffix("]")


def _name_in_r(identity: _Identity) -> str:
    return ":".join(variable + suffix for variable, suffix in identity)


def _with_brackets(record: Record, ambiguous: set[_Identity]) -> Record:
    name_parts = list(record.name_parts)
    for k, name in enumerate(record.names):
        if (identity := _identity(record, name)) in ambiguous:
            name_parts[k] = tuple(f"{variable}[{suffix}]" if suffix else variable for variable, suffix in identity)
    if tuple(name_parts) == record.name_parts:
        return record
    return replace(record, names=tuple(map(":".join, name_parts)), name_parts=tuple(name_parts))


def differing_references(
    shown: Sequence[tuple[str, Record, Sequence[str]]], label: Labels
) -> dict[tuple[str, str], dict[str, str]]:
    """For each term and factor that the fits code differently, what each column compares its levels with.

    `shown` has each fit's column, its record, and those of its terms that are in the table.
    """
    found: dict[tuple[str, str], dict[str, list[str]]] = {}
    codings: dict[tuple[str, str], set[str | tuple[str, ...] | None]] = {}
    for column, record, terms in shown:
        levels = dict(record.levels)
        for term in terms:
            for part in record.vocabulary.parts[record.names[record.terms[term][0]]]:
                if part.variable not in levels:
                    continue
                key = term, part.variable
                # A trend or a sum contrast has no reference, and is about all of the levels.
                codings.setdefault(key, set()).add(part.reference if part.levels else levels[part.variable])
                found.setdefault(key, {}).setdefault(column, []).append(_reference(part, levels[part.variable], label))
    return {
        key: {column: " or ".join(dict.fromkeys(words)) for column, words in by_column.items()}
        for key, by_column in found.items()
        if len(codings[key]) > 1
    }


def _reference(part: NamePart, levels: Sequence[str], label: Labels) -> str:
    if not part.levels:
        return "contrasts among " + ", ".join(label.level(part.variable, level) for level in levels)
    return "no reference" if part.reference is None else label.level(part.variable, part.reference)
