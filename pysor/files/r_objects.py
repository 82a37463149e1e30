"""The objects in a file that R saved, as rdata parses them, with the kinds of object that rdata misses or misreads."""

import importlib
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pysor.errors import SORError, require
from pysor.formula.labels import format_number

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

# rdata's public functions take no other parser, and do not hand on expand_altrep=, so its classes are used directly.
_PARSERS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}
# R's numbers for the kinds of object that rdata lacks, and for those that stand in for them.
_RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 24, 248, 250, 252
_NAMESPACE, _GLOBAL_ENVIRONMENT = 249, 253
_STAND_INS = {_PACKAGE: _NAMESPACE, _BASE_NAMESPACE: _GLOBAL_ENVIRONMENT, _UNBOUND: _GLOBAL_ENVIRONMENT}
_HAS_ATTRIBUTES = 1 << 9
_NA_PAYLOAD = 1954  # the low bits that tell R's NA from other NaNs
_MARKED_ASCII = 64


def parse(raw: bytes) -> "RData":
    """Everything in an .rds or .RData file. Pass each vector through `expanded` before its values are used."""
    require("rdata", "rdata", "Reading R's data files")
    start = re.match(rb"(?:RD...?\n)?([ABX])\r?\n", raw)
    if start is None:
        raise ValueError("it starts as R's data files do, but does not go on so")
    try:
        parser = _parser_class(start[1])(
            memoryview(raw)[start.end() :], expand_altrep=False, altrep_constructor_dict={}
        )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about the parts of functions
            parsed = parser.parse_all()
        parser.check_complete()
    except Exception as error:  # rdata has no error of its own
        raise SORError(
            f"it is damaged, or holds an R object that cannot be read ({type(error).__name__}: {error}). "
            'In R, save the data frame by itself, with saveRDS(data, "data.rds").'
        ) from error
    return parsed


def _parser_class(form: bytes) -> Any:
    """rdata's parser for one form of file, taught to pass over the parts of fitted models that it does not know."""
    module, name = _PARSERS[form]
    base: Any = getattr(importlib.import_module(f"rdata.parser.{module}"), name)
    from rdata.parser import RObject, RObjectInfo, RObjectType

    class Parser(base):
        flags: int | None = None  # those of the next object, which were read ahead

        def parse_int(self) -> int:
            if self.flags is None:
                return super().parse_int()
            flags = self.flags
            self.flags = None
            return flags

        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
        ) -> RObject:
            if info_int is None or not _is_part_of_code(info_int):
                flags = self.parse_int()
                if flags & 0xFF == _RAW:
                    return self.skip_bytes(flags, reference_list)
                self.flags = _STAND_INS.get(flags, flags)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

        def skip_bytes(self, flags: int, reference_list: Any) -> RObject:
            length = self.parse_int()
            if form == b"A":
                for _ in range(length):
                    self.file.readline()
            else:
                self.parse_string(length)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(reference_list)
            return RObject(RObjectInfo(RObjectType.RAW, False, False, False, 0, 0), None, None)

    return Parser


def _is_part_of_code(kind: int) -> bool:
    """Whether this is a list, a call, or one of their forms in compiled code, where no flags follow the kind."""
    return kind in (2, 6, 21, 239, 240, 243, 244)


def expanded(item: "RObject") -> "RObject":
    """A vector with all its values, where R saved a recipe for it (ALTREP). Anything else passes through."""
    from rdata.parser import RObject, RObjectInfo, RObjectType

    def made(kind: str, value: Any, attributes: Any = None, marks: int = 0) -> RObject:
        return RObject(RObjectInfo(RObjectType[kind], False, False, False, marks, 0), value, attributes)

    if item.info.type is not RObjectType.ALTREP:
        return item
    about, state, attributes = item.value
    symbol = about.value[0].referenced_object or about.value[0]
    recipe = symbol.value.value.decode()
    if recipe in ("compact_intseq", "compact_realseq"):
        length, first, step = state.value
        values = first + step * np.arange(int(length))
        if recipe == "compact_intseq":
            return made("INT", values.astype(np.int32), attributes)
        return made("REAL", values, attributes)
    if recipe.startswith("wrap_"):
        wrapped = expanded(state.value[0])
        return made(wrapped.info.type.name, wrapped.value, attributes)
    if recipe == "deferred_string":
        texts = _as_character(expanded(state.value[0]).value, int(state.value[1].value[0]))
        return made("STR", [made("CHAR", text and text.encode(), marks=_MARKED_ASCII) for text in texts], attributes)
    return made("ALTREP", None, attributes)  # a package's recipe, which only that package can follow


def _as_character(numbers: np.ndarray, scipen: int) -> list[str | None]:
    """What R's as.character() makes of numbers, under its option `scipen`."""
    if numbers.dtype.kind == "i":
        return [None if number is None else str(number) for number in numbers.tolist()]
    is_na = np.isnan(numbers) & (numbers.view(np.int64) & 0xFFFFFFFF == _NA_PAYLOAD)
    return [None if na else _spelt(number, scipen) for number, na in zip(numbers.tolist(), is_na, strict=True)]


def _spelt(number: float, scipen: int) -> str:
    text = format_number(number)
    if "e" not in text:
        return text
    fixed = np.format_float_positional(float(text), trim="-")
    return fixed if len(fixed) <= len(text) + scipen else text
