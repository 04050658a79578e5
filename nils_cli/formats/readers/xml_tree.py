"""Parse XML without letting it expand entities."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from nils_cli.errors import InputError

_PROLOGUE_STEP = 4096


def parse_xml(content: bytes) -> Element:
    content = content.lstrip()
    try:
        _refuse_entities(content)
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, expat.ExpatError) as error:
        raise InputError(
            f"it is not well-formed XML ({error}). It may be cut short: export it again."
        ) from None


def _refuse_entities(content: bytes) -> None:
    """Entities can only be declared before the first element, so that is as far as this reads."""

    def refuse(*_: object) -> None:
        raise InputError(
            "it declares XML entities, which can grow without limit and are not read. "
            "Expand them first (xmllint --noent)."
        )

    elements: list[str] = []
    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: elements.append(name)
    position, step = 0, _PROLOGUE_STEP
    while not elements and position < len(content):
        parser.Parse(content[position : position + step], False)
        position, step = position + step, 2 * step


def child(element: Element, tag: str) -> Element:
    found = element.find(tag)
    if found is None:
        raise InputError(f"its <{element.tag}> has no <{tag}>. Export the whole mesh again.")
    return found
