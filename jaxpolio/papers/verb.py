"""`reproduce`: the papers' figures beside ours."""

import dataclasses
import re
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.options.signatures import ReproduceOptions
from jaxpolio.papers import alrawajeh, angelika, bolarin, feng, rafiq
from jaxpolio.papers.figures import ERRATUM, MISMATCH, REPRODUCED, UNCHECKABLE, Paper
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.display import Section
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import choose
from jaxpolio.support.files import PathLike, atomic_writes, user_path, write_atomically
from jaxpolio.verbs.calling import verb

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS: dict[str, Paper] = {
    "feng": feng,
    "alrawajeh": alrawajeh,
    "rafiq": rafiq,
    "angelika": angelika,
    "bolarin": bolarin,
}


@dataclasses.dataclass(frozen=True, eq=False)
class ReproductionData(ResultData):
    """The record behind `Reproduction`."""

    figures: pd.DataFrame


def _sections(data: ReproductionData) -> list[Section]:
    sections: list[Section] = []
    for paper, rows in data.figures.groupby("paper", sort=False):
        notes = {reason: index for index, reason in enumerate(filter(None, rows["reason"].unique()), start=1)}
        marks = [f"{row.verdict} [{notes[row.reason]}]" if row.reason else row.verdict for row in rows.itertuples()]
        sections += [
            PAPERS[str(paper)].CITATION,
            rows[["where", "what", "printed", "computed"]].assign(verdict=marks),
        ]
        sections += [f"[{index}] {reason}" for reason, index in notes.items()]
    return [*sections, _verdict_counts(data)]


def _verdict_counts(data: ReproductionData) -> pd.DataFrame:
    counts = pd.crosstab(data.figures["paper"], data.figures["verdict"]).loc[data.figures["paper"].unique()]
    return counts.reindex(columns=[REPRODUCED, ERRATUM, UNCHECKABLE, MISMATCH], fill_value=0)


def _document(data: ReproductionData) -> Document:
    citations = {paper: PAPERS[paper].CITATION for paper in data.figures["paper"].unique()}
    return {"papers": citations, "figures": data.figures.to_dict("records")}


def _tables(data: ReproductionData) -> dict[str, pd.DataFrame]:
    return {"figures": data.figures}


def _figure(data: ReproductionData) -> "Figure":
    return next(iter(PAPERS[data.figures["paper"].iloc[0]].drawings().values()))


def _failure(data: ReproductionData) -> str | None:
    wrong = data.figures[data.figures["verdict"] == MISMATCH]
    return f"These figures should match and do not: {'; '.join(wrong['what'])}." if len(wrong) else None


class Reproduction(Result):
    """`figures` has a row for each printed figure. A "mismatch" is one that did not come out as it should."""

    figures = Attribute[pd.DataFrame]()

    _data: ReproductionData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)

    @atomic_writes()
    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """As for any result. A folder also gets the papers' figures, drawn again."""
        from jaxpolio.plots.style import figure_bytes

        super().save(path := user_path(path), overwrite=overwrite)
        for paper in self.figures["paper"].unique() if path.is_dir() else ():
            for name, figure in PAPERS[paper].drawings().items():
                write_atomically(path / f"{paper}-{name}.png", figure_bytes(figure, "png"))


@verb(ReproduceOptions)
def reproduce(options: ReproduceOptions) -> Reproduction:
    """Set the printed figures of one paper, named by its first author, or of all five beside ours.

    Returns:
        The `figures`, each with what was printed, what is computed, and a verdict.

    Example:
        >>> "mismatch" in set(jp.reproduce("bolarin").figures["verdict"])
        False
    """
    names = list(PAPERS) if options.paper is None else [_first_author(options.paper)]
    rows = [{"paper": name} | vars(each) for name in names for each in PAPERS[name].figures()]
    return Reproduction(ReproductionData(pd.DataFrame(rows)))


def _first_author(paper: str) -> str:
    """The key of a paper that is named as in Feng2025 or "Feng et al.", in any case."""
    return choose("paper", re.split(r"[-\d ]", paper.lower())[0], PAPERS)
