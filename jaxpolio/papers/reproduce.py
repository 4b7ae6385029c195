"""`reproduce`: the papers' figures beside ours."""

import dataclasses
import re
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.options.signatures import ReproduceOptions
from jaxpolio.papers import alrawajeh, angelika, bolarin, feng, rafiq
from jaxpolio.papers.figures import ERRATUM, MISMATCH, REPRODUCED, UNCHECKABLE, Paper
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import choose
from jaxpolio.support.files import PathLike, user_path, write_atomically, written_together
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


@dataclasses.dataclass(repr=False, eq=False)
class Reproduction(Result):
    """`figures` has a row for each printed figure. A "mismatch" is one that did not come out as it should."""

    figures: pd.DataFrame
    diagnostics: list[Diagnostic] = dataclasses.field(default_factory=list)

    def _sections(self) -> list[Section]:
        sections: list[Section] = []
        for paper, rows in self.figures.groupby("paper", sort=False):
            notes = {reason: index for index, reason in enumerate(filter(None, rows["reason"].unique()), start=1)}
            marks = [f"{row.verdict} [{notes[row.reason]}]" if row.reason else row.verdict for row in rows.itertuples()]
            sections += [
                PAPERS[str(paper)].CITATION,
                rows[["where", "what", "printed", "computed"]].assign(verdict=marks),
            ]
            sections += [f"[{index}] {reason}" for reason, index in notes.items()]
        return [*sections, self._counts()]

    def _counts(self) -> pd.DataFrame:
        counts = pd.crosstab(self.figures["paper"], self.figures["verdict"]).loc[self.figures["paper"].unique()]
        return counts.reindex(columns=[REPRODUCED, ERRATUM, UNCHECKABLE, MISMATCH], fill_value=0)

    def _document(self) -> Document:
        citations = {paper: PAPERS[paper].CITATION for paper in self.figures["paper"].unique()}
        return {"papers": citations, "figures": self.figures.to_dict("records")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"figures": self.figures}

    def _figure(self) -> "Figure":
        return next(iter(PAPERS[self.figures["paper"].iloc[0]].drawings().values()))

    def _failure(self) -> str | None:
        wrong = self.figures[self.figures["verdict"] == MISMATCH]
        return f"These figures should match and do not: {'; '.join(wrong['what'])}." if len(wrong) else None

    @written_together()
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
    return Reproduction(pd.DataFrame(rows))


def _first_author(paper: str) -> str:
    """As in Feng2025, or "Feng et al."."""
    return choose("paper", re.split(r"[-\d ]", paper.lower())[0], PAPERS)
