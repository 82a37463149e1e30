"""Python's text in the words of the R script."""

import inspect
import json
import re
from ast import literal_eval
from collections.abc import Mapping, Sequence

import pysor
from pysor._for_r import Block, Printable
from r_compat.numbers.departures import DepartureWarning

_DOTTED_IN_R = [name for name in inspect.signature(pysor.sor).parameters if "_" in name and name != "last_wave"]
_UNDERSCORED = re.compile(rf"\b(?:{'|'.join(_DOTTED_IN_R)})\b")

# Python's spellings that R cannot run. Text in quotes, a formula included, works in both.
_IN_R = {
    r"=True\b": " = TRUE",
    r"=False\b": " = FALSE",
    r"=None\b": " = NULL",
    r"\bTrue or False\b": "TRUE or FALSE",
    r'=\{"(\w+)": \[(.*?)\], "(\w+)": \[(.*?)\]\}': r" = data.frame(\1 = c(\2), \3 = c(\4))",
    r"\bmake it None(?:, or use na= \(--[\w-]+\))?": "make it NA",
    r"\bsee \.means\b": "see $means",
    r"<(?:ndarray|Categorical|BooleanArray|DatetimeArray|TimedeltaArray)\b": "<vector",
    r"<(?:DataFrame|ColumnsWithFacts)\b": "<data frame",
    r"\bpysor\.sor\(": "sor(",
    r"\bpysor\.pool\b": "mice::pool",
    r"\bpysor\.read_table\b": "read.csv",
}
_ARGUMENT = re.compile(r"^( +\w+)=(.*),$", re.MULTILINE)
_CONSTANTS = {"True": "TRUE", "False": "FALSE", "None": "NULL"}


def _argument_in_r(found: re.Match[str]) -> str:
    name, value = found.groups()
    if value.startswith(("'", '"')):
        text = literal_eval(value)
        is_code = "~" in text or name.strip() in ("subset", "sampled")
        value = text if is_code else json.dumps(text, ensure_ascii=False)
    elif value.startswith("["):
        value = f"c({value[1:-1]})"
    return f"{name} = {_CONSTANTS.get(value, value)},"


class Blocks(Printable):
    """Paragraphs and tables, printed as pysor prints them."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._printed = blocks

    def _blocks(self) -> Sequence[Block]:
        return self._printed


class Words:
    """`labels` gives the script's own words for each piece of formula text that R wrote in their place."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self.labels = labels
        self._stand_in = re.compile("|".join(map(re.escape, sorted(labels, key=len, reverse=True))) or "(?!)")

    def relabel(self, text: str) -> str:
        return self._stand_in.sub(lambda found: self.labels[found[0]], text)

    def prose(self, text: str) -> str:
        """Sentences whose advice can be pasted into R."""
        text = _UNDERSCORED.sub(lambda found: found[0].replace("_", "."), text)
        for in_python, in_r in _IN_R.items():
            text = re.sub(in_python, in_r, text)
        return self.relabel(text)

    def call(self, text: str) -> str:
        """The report's call, which has an argument on each line. R's own call may quote the data, and is not shown."""
        return self.prose(_ARGUMENT.sub(_argument_in_r, text).replace(",\n)", "\n)"))

    def printed(self, printable: Printable) -> Blocks:
        """The labels go in before lines are wrapped and columns aligned."""
        return Blocks([self._relabel_block(block) for block in printable._blocks()])

    def _relabel_block(self, block: Block) -> Block:
        if isinstance(block, str):
            return self.prose(block)
        return block.rename(index=lambda name: self.relabel(str(name)), columns=lambda name: self.relabel(str(name)))

    def message(self, message: object) -> str:
        """An error or a warning, with R's spelling of the arguments that it names."""
        text = self.prose(str(message))
        if isinstance(message, DepartureWarning):
            text = re.sub(r"\bR(?:'s SOR)?\b", "SOR", text).replace("pysor.sor", "as.SOR = FALSE")
        return text
