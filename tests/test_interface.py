"""The public signatures and flags. After adding to them: python -m tests.test_interface"""

import dataclasses
import enum
import inspect
import re

import nda
import nda.pypsa
import nda.report
from nda.cli.arguments import build_parser
from nda.models import gtcep, textbook
from tests.support import ROOT

PINNED = ROOT / "tests" / "data" / "interface.txt"


def public():
    """Each public object with its dotted name, methods and properties included."""
    for module in (nda, gtcep, textbook, nda.report, nda.pypsa):
        for name in module.__all__:
            yield (path := f"{module.__name__}.{name}"), (thing := getattr(module, name))
            for owner in thing.__mro__ if inspect.isclass(thing) else ():
                for key, member in (
                    vars(owner).items() if owner.__module__.startswith("nda") else ()
                ):
                    if (
                        key[0] != "_"
                        and hasattr(member, "__get__")
                        and not inspect.ismemberdescriptor(member)
                        and not hasattr(thing, "_fields")
                    ):
                        yield f"{path}.{key}", getattr(thing, key)


def signature(thing):
    if isinstance(thing, enum.EnumMeta):
        return f": {' '.join(member.value for member in thing)}"
    own = inspect.isroutine(thing) and callable(thing)
    if inspect.isclass(thing) and not getattr(thing, "_is_protocol", False):
        own = (
            dataclasses.is_dataclass(thing)
            or hasattr(thing, "_fields")
            or "__init__" in vars(thing)
        )
    if not own:
        return ""
    kept = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(thing).parameters.values()
        if p.name[0] != "_"
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(kept)))


def describe():
    lines = [name + signature(thing) for name, thing in public()]
    for name, parser in build_parser()._actions[-1].choices.items():
        for action in parser._actions[1:]:
            choices = f" {'|'.join(action.choices)}" if action.choices else ""
            lines.append(
                f"nda {name} {(action.option_strings or [action.metavar])[0]}{choices} = {action.default}"
            )
    return "\n".join(sorted(set(lines))) + "\n"


def test_the_interface_is_as_pinned():
    assert describe() == PINNED.read_text()


def test_everything_public_has_a_docstring():
    assert [name for name, thing in public() if not inspect.getdoc(thing)] == []


if __name__ == "__main__":
    PINNED.write_text(describe())
