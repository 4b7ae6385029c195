"""`reproduce`: the papers' figures beside ours."""

import dataclasses
import os
import re
from typing import Any, Unpack

import pandas as pd

from jaxpolio.papers import alrawajeh, angelika, bolarin, feng, rafiq
from jaxpolio.papers.figures import ERRATUM, MISMATCH, REPRODUCED, UNCHECKABLE
from jaxpolio.results.base import Result, Section
from jaxpolio.support.errors import choose
from jaxpolio.support.files import user_path, write_atomically
from jaxpolio.verbs.calling import Output, verb

PAPERS: dict[str, Any] = {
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
    warnings: list[str] = dataclasses.field(default_factory=list)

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

    def _document(self) -> dict[str, Any]:
        citations = {paper: PAPERS[paper].CITATION for paper in self.figures["paper"].unique()}
        return {"papers": citations, "figures": self.figures.to_dict("records")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"figures": self.figures}

    def _figure(self) -> Any:
        return next(iter(PAPERS[self.figures["paper"].iloc[0]].drawings().values()))

    def _failure(self) -> str | None:
        wrong = self.figures[self.figures["verdict"] == MISMATCH]
        return f"These figures should match and do not: {'; '.join(wrong['what'])}." if len(wrong) else None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """As for any result. A folder also gets the papers' figures, drawn again."""
        from jaxpolio.plots.style import figure_bytes

        super().save(path := user_path(path), overwrite=overwrite)
        for paper in self.figures["paper"].unique() if path.is_dir() else ():
            for name, figure in PAPERS[paper].drawings().items():
                write_atomically(path / f"{paper}-{name}.png", figure_bytes(figure, "png"))


@verb
def reproduce(paper: str | None = None, **output: Unpack[Output]) -> Reproduction:
    """Check one paper, named by its first author, or all five."""
    names = list(PAPERS) if paper is None else [choose("paper", re.split(r"[-\d ]", paper.lower())[0], PAPERS)]
    return Reproduction(
        pd.DataFrame([{"paper": name} | vars(each) for name in names for each in PAPERS[name].figures()])
    )
