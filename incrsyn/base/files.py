"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import re
import secrets
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from incrsyn.errors import Finding, InputError, did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff\x1a]")
# Windows takes these for devices, whatever extension follows.
_DEVICE = re.compile(r"^(con|prn|aux|nul|(com|lpt)[0-9¹²³])(?=\.|$)", re.IGNORECASE)


def _system_can_spell(text: str) -> bool:
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return False
    return True


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes, or raise InputError with the reason why not."""
    if not _system_can_spell(str(path)):
        # A spec may name a file with letters that the locale lacks. On disk they are almost always UTF-8.
        path = Path(os.fsdecode(str(path).encode(errors="surrogateescape")))
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file", "Name a file inside it.", str(path))
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        hint = did_you_mean(path.name, neighbours) if isinstance(error, FileNotFoundError) else ""
        raise InputError(
            f"cannot read the file: {reason}", f"{hint}Check its path and permissions.", str(path)
        ) from None
    if len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit:,} bytes", "Use a smaller file.", str(path))
    return data


def decode(data: bytes, path: Path, warnings: list[Finding] | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 into text with Unix line ends."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-be" if data[0:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
        # Any code page reads as this one, so letters outside comments are a guess.
        if (
            encoding == "cp1252"
            and warnings is not None
            and (guess := re.search(r"(?m)^[^#\n]*?([^\W\x00-\x7f]\w*)", text))
        ):
            place = f"{path}:{text.count(chr(10), 0, guess.start()) + 1}"
            cause = f"the file is not UTF-8, and was read as Windows-1252: '{guess[1][:30]}'"
            warnings.append(Finding(cause, "If that is not what you wrote, save it as UTF-8.", place))
        return text
    raise InputError("the file is not text in a known encoding", "Save it as UTF-8.", str(path))


def read_text(path: Path, limit: int, warnings: list[Finding]) -> str:
    """Read a file of typed or pasted text, and make the spaces and invisible marks of word processors plain."""
    return _INVISIBLE.sub("", _ODD_SPACES.sub(" ", decode(read_bytes(path, limit), path, warnings)))


def file_stem(name: str) -> str:
    """A name made safe as one part of a path. A letter that the locale lacks becomes its code, as θ becomes u3b8."""
    safe = re.sub(r"[^\w.+=@-]", "_", name)
    safe = "".join(letter if _system_can_spell(letter) else f"u{ord(letter):x}" for letter in safe)
    safe = safe.encode()[:120].decode(errors="ignore")
    if sys.platform == "win32":
        safe = _DEVICE.sub(r"\g<0>_", safe)
    return re.sub(r"^[.-]", "_", safe) or "_"


def design_stem(name: str, design: str) -> str:
    """Return the stem of a design's files. The standard design's ends in `.standard`, so both can share a folder."""
    return file_stem(name) + ".standard" * (design == "standard")


def make_folder(folder: Path) -> None:
    """Create a folder and test that it is writable, so as to fail before work whose result could not be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{secrets.token_hex(6)}.tmp"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None


def write_files(contents: Mapping[Path, bytes | str | Iterator[str]]) -> None:
    """Write every file under a temporary name first, so that a failure leaves older files as they were."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            try:
                if path.is_dir():
                    raise IsADirectoryError(0, "a folder has that name")
                path.parent.mkdir(parents=True, exist_ok=True)
                # Renaming would replace a device itself, as with -o /dev/null.
                if not (path.is_char_device() or path.is_fifo()):
                    staged[path] = path.with_name(f".{secrets.token_hex(6)}.tmp")
                with staged.get(path, path).open("wb") as file:
                    for part in [content] if isinstance(content, bytes | str) else content:
                        file.write(part.encode() if isinstance(part, str) else part)
            except OSError as error:
                raise _unwritable(path, error) from None
        for path, temporary in staged.items():
            temporary.replace(path)
    finally:
        for temporary in staged.values():
            if os.path.lexists(temporary):
                temporary.unlink()


def _unwritable(path: Path, error: OSError) -> InputError:
    reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
    return InputError(f"cannot write here: {reason}", "Choose a writable folder with -o.", str(path))
