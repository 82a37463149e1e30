"""The flow of subjects through a study, as it is printed, exported and drawn."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import require
from pysor.results.account import Count, FlowFacts, Stage
from pysor.results.counting import AFTER_LAST_WAVE, WEIGHT_OF_ZERO
from pysor.results.description import clusters_in_or_out
from pysor.results.paper.small_counts import count_cell, hidden_note
from pysor.results.render.flow_figure import FlowBox, flow_figure
from pysor.results.render.labels import Labels, Vocabulary
from pysor.results.render.printing import Block, Printable
from pysor.results.render.tables import Exported, Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAIN_STAGES = {"cohort": "Cohort", "sampled": "Sampled", "fitted": "Fitted"}
_MOST_WAVES_PRINTED = 40
_UNDER_THE_FIRST = "A subject who lacks several values is counted under the first."


class Flow(Printable):
    """What became of every subject, as `SORResult.flow` returns it. It holds counts, and no rows of data.

    Examples:
        >>> print(fit.flow())
                 Subjects
        Sampled       404
        Fitted        404
        ...
    """

    def __init__(self, facts: FlowFacts, min_count: int, vocabulary: Vocabulary | None = None) -> None:
        self._vocabulary = vocabulary or Vocabulary()
        self._facts = facts
        self._min_count = min_count

    def tidy(self) -> pd.DataFrame:
        """Return the number of subjects at each stage.

        The stages are "cohort", "sampled", "no data", "outside the subgroup", "missing values" and "fitted". The last
        four add up to "sampled". A stage that the call does not determine is left out. "no data" has the chosen who
        have no response. "missing values" has a row for each column, and a subject counts under the first that they
        lack.

        Returns:
            The columns `stage`, `reason` and `subjects`. A count that is hidden is NaN.

        Examples:
            >>> fit.flow().tidy().set_index("stage")["subjects"].to_dict()
            {'sampled': 404, 'fitted': 404}
        """
        stages = self._facts.stages
        columns = {"stage": [each.stage for each in stages], "reason": [each.reason for each in stages]}
        return pd.DataFrame(columns | {"subjects": _numbers(each.subjects for each in stages)})

    @property
    def by_wave(self) -> pd.DataFrame | None:
        """For the fitted subjects, each `wave` and the number `seen` there. It is None if the call has no waves.

        Where the call says who was due, it also has `due`, `missed` and `left`. Each who was due was seen, or missed
        that wave and came back, or had left by then.
        """
        if self._facts.waves is None:
            return None
        counts = {name: _numbers(column) for name, column in self._facts.by_wave}
        return pd.DataFrame({"wave": list(self._facts.waves), **counts})

    def plot(self, ax: Any = None, *, labels: Any = None) -> "Figure":
        """Draw the flow diagram that the STROBE statement asks for.

        It also counts the fitted subjects who were lost to follow-up, and any clusters or visits that were sampled.

        Args:
            ax: The matplotlib axes to draw on. The text shrinks to fit them. By default a new figure is made.
            labels: A mapping from a column's name, or from any other text in the diagram, to the text to show.

        Returns:
            A matplotlib figure.

        Examples:
            >>> len(fit.flow().plot(labels={"Fitted": "Analysed"}).axes)
            1
        """
        require("matplotlib.pyplot", "plot", "Plotting")
        return flow_figure(list(self._boxes(Labels(labels, vocabulary=self._vocabulary))), ax)

    def _boxes(self, label: Labels) -> Iterator[FlowBox]:
        sizes = {each.stage: each.subjects for each in self._facts.stages}
        left_out = [each for each in self._facts.stages if each.stage not in _MAIN_STAGES and each.subjects != 0]
        for stage, name in _MAIN_STAGES.items():
            if stage == "sampled" and "cohort" in sizes:
                yield from self._rest_of_cohort(sizes, label)
            if stage == "fitted" and left_out:
                lines = [f"{_name(each, label)} {self._subjects(each.subjects, label)}" for each in left_out]
                yield FlowBox(lines, is_aside=True, note=label(_UNDER_THE_FIRST) if self._lacks_several else "")
            if stage in sizes:
                yield FlowBox([label(name), self._subjects(sizes[stage], label), *self._details(stage, label)])

    @property
    def _lacks_several(self) -> bool:
        return sum(each.stage == "missing values" for each in self._facts.stages) > 1

    def _subjects(self, count: Count, label: Labels) -> str:
        """Where visits were sampled, a bare n could be taken for theirs."""
        unit = label("subject" if count == 1 else "subjects") if self._facts.unit == "visits" else ""
        return _size(count, unit)

    def _details(self, stage: str, label: Labels) -> Iterator[str]:
        facts = self._facts
        if (visits := dict(facts.visits).get(stage)) is not None:
            yield f"{label('Visits')} {_size(visits)}"
        if (clusters := facts.sampled_clusters) is not None:
            if stage == "cohort":
                yield f"{label('Clusters')} {_size(clusters.in_cohort)}"
            # Unless the call says who was sampled, the diagram has no box for them.
            if stage == ("sampled" if any(each.stage == "sampled" for each in facts.stages) else "cohort"):
                yield f"{label('Clusters sampled')} {_size(clusters.sampled)}"
        if stage == "fitted" and facts.lost:
            yield f"{label('Of whom lost to follow-up')} {self._subjects(facts.lost, label)}"

    def _rest_of_cohort(self, sizes: dict[str, Count], label: Labels) -> Iterator[FlowBox]:
        cohort = sizes["cohort"]
        kept = sizes.get("sampled", sizes["fitted"])
        what = "Not sampled" if self._facts.says_who_was_chosen else "Not in the data"
        if "sampled" not in sizes:
            what = "Not sampled, or left out of the fit"
        rest: Count = cohort - kept if isinstance(cohort, int) and isinstance(kept, int) else "hidden"
        if rest:
            yield FlowBox([f"{label(what)} {self._subjects(rest, label)}"], is_aside=True)

    def _styled(self, style: Style) -> Sequence[Exported]:
        """Counts have no decimals, so `digits` changes nothing."""
        return self._blocks(style.label(self._vocabulary))

    def _blocks(self, label: Labels | None = None) -> Sequence[Block]:
        facts = self._facts
        label = label or Labels(None, is_drawn=False)
        # Those who refused an assay have a response, so "no data" may be 0 beside them, and would mislead.
        stages = [each for each in facts.stages if (each.stage, each.subjects) != ("no data", 0)]
        counts = [count_cell(each.subjects) for each in stages]
        blocks: list[Block] = [pd.DataFrame({label("Subjects"): counts}, [_name(each, label) for each in stages])]
        notes = list(self._notes())
        shown = [each.subjects for each in facts.stages]
        if facts.waves is not None and len(facts.waves) <= _MOST_WAVES_PRINTED:
            columns = {label(name.capitalize()): [*map(count_cell, column)] for name, column in facts.by_wave}
            rows = [label.setting(facts.wave_column or "wave", str(wave)) for wave in facts.waves]
            blocks += ["The fitted subjects at each wave:", pd.DataFrame(columns, rows)]
            shown += [count for _, column in facts.by_wave for count in column]
            if len(columns) > 1 and facts.says_last_wave:
                notes.append("Left counts those who had left by that wave, and were still due at it.")
            elif len(columns) > 1:
                notes.append("Everyone is taken to be due up to the largest wave, since no last_wave was given.")
        if any(isinstance(count, str) for count in shown):
            notes.append(hidden_note(self._min_count))
        return [*blocks, *["\n".join(notes)] * bool(notes)]

    def _notes(self) -> Iterator[str]:
        facts = self._facts
        if not facts.unit:
            yield "The file is of format 1, which has no other stage."
        elif not any(each.stage == "sampled" for each in facts.stages):
            yield (
                "The call does not say who was sampled. So the unsampled cannot be told from those who were sampled "
                "and lack a value. Give sampled= to have them counted apart."
            )
        elif not facts.says_who_was_chosen:
            yield "The sampled are taken to be those in the data. Any who were chosen and have no row are not counted."
        if self._lacks_several:
            yield _UNDER_THE_FIRST
        if facts.sampled_clusters is not None:
            yield f"Whole clusters are taken to have been sampled, since {clusters_in_or_out(facts.sampled_clusters)}."
        if facts.unit == "visits":
            yield "Visits were sampled, so a subject counts as sampled, or as fitted, if any of their visits was."


def _numbers(counts: Iterable[Count]) -> list[float]:
    return [count if isinstance(count, int) else np.nan for count in counts]


def _size(count: Count, unit: str = "") -> str:
    return f"(n = {count:,} {unit}".rstrip() + ")" if isinstance(count, int) else "(n hidden)"


def _name(stage: Stage, label: Labels) -> str:
    name = label(stage.stage.capitalize())
    if stage.stage == "outside the subgroup" and stage.reason not in ("", WEIGHT_OF_ZERO, AFTER_LAST_WAVE):
        # The condition says who is inside, and after a colon it would read as the reason for leaving these out.
        return f"{name} {label('defined by')} {label(stage.reason)}"
    return f"{name}: {label(stage.reason)}" if stage.reason else name
