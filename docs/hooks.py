"""What MkDocs does to the manual besides its defaults."""

import re
from contextlib import suppress

import griffe


def on_page_markdown(markdown: str, **_: object) -> str:
    """Drop the comments, which hold the checks of quoted values and are no part of the site."""
    return re.sub(r"<!--.*?-->", "", markdown, flags=re.DOTALL)


class InheritDescriptions(griffe.Extension):
    """Describes on each class what it inherits, since most base classes have no page."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        for base in cls.mro():
            if base.name != "Unit":  # its attributes are for those who write a unit
                _inherit_attributes(cls, base)
            for name, member in cls.members.items():
                if name in base.members and not member.is_alias and not member.docstring:
                    member.docstring = base.members[name].docstring


class ShowDefaults(griffe.Extension):
    """Shows a default's value in place of the name of a private constant that holds it."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            default = parameter.default
            if isinstance(default, griffe.ExprName) and default.name.isupper():
                with suppress(KeyError, griffe.AliasResolutionError):
                    parameter.default = func.modules_collection[default.canonical_path].value


def _attributes(cls: griffe.Class) -> list[griffe.DocstringAttribute]:
    sections = cls.docstring.parsed if cls.docstring else []
    return next((s.value for s in sections if isinstance(s, griffe.DocstringSectionAttributes)), [])


def _inherit_attributes(cls: griffe.Class, base: griffe.Class) -> None:
    own = _attributes(cls)
    described = {entry.name for entry in own}
    inherited = [entry for entry in _attributes(base) if entry.name not in described]
    if own:
        own += inherited
    elif inherited and cls.docstring:
        cls.docstring.parsed.append(griffe.DocstringSectionAttributes(inherited))
