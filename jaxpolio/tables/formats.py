"""Recognising a file's format by its content.

Archives and compressed files are unpacked. A format that we do not read is refused by name, with a remedy.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO

from jaxpolio.support.errors import InputError, listing, unknown_name
from jaxpolio.support.files import MOST_BYTES

CHOOSE_SHEET = "Choose one with --sheet."
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
MOST_LAYERS = 3  # as in a gzip of a tar of a workbook
COMPRESSIONS = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".gz", ".bz2", ".xz")
ABOUT = re.compile(r"read.?me|licen[cs]e|citation|metadata", re.IGNORECASE)

SAVE = "Save the table as CSV or xlsx."
UNPACK = "Unpack it, and give the CSV or xlsx file inside."
TYPE = "Put its numbers in a CSV or xlsx file."


def _pandas_remedy(reader: str) -> str:
    return f"Save the table as CSV, or read it with pandas.{reader} and pass the DataFrame in Python."


# Each kind's first bytes, the suffixes that name it where those do not, and the remedy.
BINARY = {
    "an R workspace (RData)": (rb"RD[ABX][23]\n", ".rdata .rda", "In R, load() it and write.csv() the table."),
    "an R object (rds)": (
        rb"[XB]\n[\x00\x02\x03]|A\n[23]\n\d{6}\n",
        ".rds",
        "In R, readRDS() it and write.csv() the table.",
    ),
    "a Parquet file": (rb"PAR1[\x00-\x08\x15]", ".parquet", _pandas_remedy("read_parquet")),
    "an Arrow (Feather) file": (rb"ARROW1\x00|FEA1\x00", ".feather .arrow", _pandas_remedy("read_feather")),
    "an old Excel workbook (xls), or an Office file with a password": (rb"\xd0\xcf\x11\xe0", ".xls", SAVE),
    "a Stata file": (rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00", ".dta", _pandas_remedy("read_stata")),
    "an SPSS file": (rb"\$FL[23]", ".sav .zsav", _pandas_remedy("read_spss")),
    "a SAS file": (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", ".sas7bdat .xpt", _pandas_remedy("read_sas")),
    "a database": (
        rb"SQLite format 3|\x00\x01\x00\x00Standard (Jet|ACE)",
        ".mdb .accdb .dbf",
        "Export the table as CSV.",
    ),
    "an HDF5, netCDF, MATLAB or NumPy file": (rb"\x89HDF|CDF[\x01\x02\x05]|MATLAB \d\.\d MAT|\x93NUMPY", ".mat", SAVE),
    "a Python pickle": (rb"\x80[\x02-\x05]", ".pkl .pickle", SAVE),
    "a PDF document": (rb"%PDF-", ".pdf", TYPE),
    "an image": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|RIFF....WEBP|BM....\x00{4}", ".heic .avif", TYPE),
    "a 7z, RAR or Zstandard archive": (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", ".7z .rar .zst", UNPACK),
}
TEXT = {
    "a web page (HTML)": (
        r"(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|table|div|meta)\b",
        "Download the data file itself and not its page, or save the table as CSV.",
    ),
    "an image (SVG)": (r"(<\?xml[^>]*>\s*)?<(!doctype )?svg\b", TYPE),
    "an XML file": (r"<\?xml", SAVE),
    "a text document (RTF)": (r"\{\\rtf", TYPE),
    "a JSON file": (r'\{\s*["}]|\[\s*[\[{"\]]|\[[-\d.,\s]+\]\s*$', _pandas_remedy("read_json")),
    "a Git LFS pointer": (r"version https://git-lfs", "Fetch the data with `git lfs pull`."),
}
# Documents that are zip files, by a member that each has.
ZIPPED = {
    "xl/workbook.bin": ("a binary Excel workbook (xlsb)", SAVE),
    "content.xml": ("an OpenDocument file (ods)", SAVE),
    "Index/Document.iwa": ("an Apple Numbers file", SAVE),
    "word/document.xml": ("a Word document", TYPE),
    "ppt/presentation.xml": ("a PowerPoint presentation", TYPE),
}


def _refusal(path: Path, kind: str, remedy: str) -> InputError:
    return InputError(f"{path} is {kind}, which jaxpolio does not read. {remedy}")


def _is_utf16(start: bytes) -> bool:
    """Whether the bytes have a byte-order mark, or a zero in every other place. UTF-16 otherwise looks binary."""
    marked = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return marked or abs(start[::2].count(0) - start[1::2].count(0)) > len(start) / 5


def check_bytes(path: Path, content: bytes) -> None:
    """Refuse a file that is not text."""
    for kind, (signature, _, remedy) in BINARY.items():
        if re.match(signature, content, re.DOTALL):
            raise _refusal(path, kind, remedy)
    start = content[:2000]
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start))
    if controls > max(len(start) / 50, 2) and not _is_utf16(start):
        named = ((kind, remedy) for kind, (_, ends, remedy) in BINARY.items() if path.suffix.lower() in ends.split())
        raise _refusal(path, *next(named, ("a binary file", SAVE)))


def check_text(path: Path, text: str) -> None:
    """Refuse text in a format that is not a table, such as HTML or JSON."""
    for kind, (signature, remedy) in TEXT.items():
        if re.match(signature, text[:2000].lstrip(), re.IGNORECASE):
            raise _refusal(path, kind, remedy)


def check_unpacked_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB. Give a smaller file.")


def unpack(path: Path, content: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    """Remove any layers of compression and archiving from a file's content.

    Returns the bytes of the text or the workbook inside, and `sheet`, which becomes None if it chose a file in an
    archive.
    """
    for _ in range(MOST_LAYERS + 1):
        kind = _container_kind(content)
        try:
            if kind in COMPRESSIONS:
                content = _read_limited(path, COMPRESSIONS[kind][1](io.BytesIO(content)))  # type: ignore[operator]
            elif kind == "tar":
                tar = tarfile.TarFile(fileobj=io.BytesIO(content))
                content, sheet = _read_member(
                    path, [each.name for each in tar if each.isfile()], tar.extractfile, sheet
                )
            elif kind == "zip" and not _is_workbook(path, archive := zipfile.ZipFile(io.BytesIO(content))):
                names = [each.filename for each in archive.infolist() if not each.is_dir()]
                content, sheet = _read_member(path, names, archive.open, sheet)
            else:
                return content, sheet
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own
            if "password" in str(error):
                raise _refusal(path, "a zip file with a password", UNPACK) from error
            name = "xlsx workbook" if path.suffix.lower() == ".xlsx" else f"{kind} file"
            raise InputError(f"{path} is a damaged {name} ({error}). Fetch it again.") from error
    raise _refusal(path, "an archive of archives", UNPACK)


def _container_kind(content: bytes) -> str | None:
    if content.startswith(ZIP):
        return "zip"
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        return "tar"
    return next((kind for kind, (signature, _) in COMPRESSIONS.items() if re.match(signature, content)), None)


def _is_workbook(path: Path, archive: zipfile.ZipFile) -> bool:
    """Whether a zip file is an xlsx workbook. Other zipped documents, such as ods and docx, are refused."""
    names = archive.namelist()
    for member, (kind, remedy) in ZIPPED.items():
        if member in names:
            raise _refusal(path, kind, remedy)
    return "[Content_Types].xml" in names


def _read_limited(path: Path, file: IO[bytes] | None) -> bytes:
    content = file.read(MOST_BYTES + 1) if file else b""
    check_unpacked_size(path, len(content))
    return content


def _read_member(
    path: Path, names: list[str], opened: Callable[[str], IO[bytes] | None], sheet: str | None
) -> tuple[bytes, str | None]:
    """Read an archive's only table, or the one that `sheet` names. Returns `sheet` too, unless it was used."""
    files = [each for each in map(PurePosixPath, names) if not each.name.startswith(".")]
    spelled = {PurePosixPath(name): name for name in names}
    named = [each for each in files if sheet in (str(each), each.name, each.stem)]
    tables = [each for each in files if each.suffix.lower() in TABLE_SUFFIXES]
    found = named or [each for each in tables if not ABOUT.match(each.name)] or tables or files
    if not found:
        raise InputError(f"{path} is an empty archive. Give a CSV or xlsx file.")
    if len(found) > 1 and sheet is not None and not named:
        raise InputError(f"{path}: {unknown_name('file', sheet, map(str, found))}")
    if len(found) > 1:
        raise InputError(f"{path} is an archive of the files {listing(found)}. Choose one with --sheet, or unpack it.")
    return _read_limited(path, opened(spelled[found[0]])), None if named else sheet
