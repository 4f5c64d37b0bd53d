"""Opens an SBML file with libSBML, after checking that it is plain XML in SBML's core."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from kermack.errors import KermackError, Place

_LARGEST_FILE = 50_000_000
# libSBML reads by recursion, and so ends the process on a file that is nested very deeply.
_DEEPEST = 300
# libSBML's codes for faults in annotations and notes, which say nothing about the equations.
_OF_ANNOTATIONS = {*range(10401, 10405), *range(10801, 10806), *range(99401, 99408)}
_PACKAGE = re.compile(r"The L3 package|Package (layout|render) Version")
_GET_SBML = "Give the model's SBML file, unpacked if it came in an archive."


def open_document(file: Path) -> Any:
    """A libSBML document that holds a model."""
    try:
        import libsbml
    except ImportError:
        remedy = 'Install it: in Kermack\'s source folder, pip install ".[sbml]".'
        raise KermackError("importing SBML needs the package python-libsbml.", remedy) from None
    document = libsbml.readSBMLFromString(_checked_text(file))
    for fault in map(document.getError, range(document.getNumErrors())):
        if (fault.isError() or fault.isFatal()) and not _is_harmless(fault):
            detail = " ".join(fault.getMessage().strip().splitlines()[-1].split())
            cause = f"this is not valid SBML: {fault.getShortMessage()}. {detail}"
            remedy = "Correct it, or export it again from the program that wrote it."
            raise KermackError(cause, remedy, Place(str(file), fault.getLine() or None))
    if document.getModel() is None:
        raise KermackError("the file holds no model.", _GET_SBML, Place(str(file)))
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        remedy = "Export it as Level 2 or 3."
        raise KermackError("this SBML of Level 1 cannot be read.", remedy, Place(str(file)))
    return document


def _is_harmless(fault: Any) -> bool:
    """Whether it lies in an annotation, or in a package that is not required, such as layout."""
    is_of_package = fault.getPackage() not in ("", "core") or _PACKAGE.search(fault.getMessage())
    return bool(is_of_package) or fault.getErrorId() in _OF_ANNOTATIONS


def _checked_text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            content = stream.read(_LARGEST_FILE + 1)
    except OSError as error:
        cause = f"the file cannot be read ({error.strerror})."
        raise KermackError(cause, "Check its path.", Place(str(file))) from None
    if len(content) > _LARGEST_FILE:
        cause = f"the file is larger than {_LARGEST_FILE // 10**6} MB."
        raise KermackError(cause, _GET_SBML, Place(str(file)))
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*.([\w-]+)", content)
    encoding = "utf-16" if is_wide else declared[1].decode() if declared else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        cause = f"this is not text in {encoding.removesuffix('-sig')}."
        raise KermackError(cause, _GET_SBML, Place(str(file))) from None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml\s[^>]*>", "", text)
    _check_xml(text, str(file))
    return text


def _check_xml(text: str, file: str) -> None:
    parser, depth = expat.ParserCreate(), 0

    def fault(cause: str, remedy: str) -> KermackError:
        return KermackError(cause, remedy, Place(file, parser.CurrentLineNumber))

    def doctype(*_: Any) -> None:
        cause = "the file has a DOCTYPE, which SBML does not use and which could name other files."
        raise fault(cause, "Remove it.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST:
            raise fault(f"the file is nested more than {_DEEPEST} deep.", "Split the formula.")
        if depth == 1 and tag.rpartition(":")[2] != "sbml":
            raise fault(f"this is not SBML: it starts with <{tag}>.", _GET_SBML)
        for key, value in attributes.items() if depth == 1 else ():
            if key.endswith(":required") and value.strip() in ("true", "1"):
                cause = f"the required SBML package '{key.partition(':')[0]}' cannot be imported."
                raise fault(cause, "Export the model in SBML's core, with submodels flattened.")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"this is not well-formed XML ({expat.ErrorString(error.code)})."
        raise KermackError(cause, _GET_SBML, Place(file, error.lineno)) from None
