"""The fields that a MATPOWER file sets. What could change them, and is not understood, is refused."""

import ast
import math
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda._support.text import read_text
from nda.io.workbooks import MOST_TABLE_BYTES
from nda.models.gtcep.case import Array

_WIDTHS = {"bus": 3, "gen": 10, "branch": 11, "gencost": 4, "dcline": 11}
_LISTS = "genfuel", "bus_name"
_TEXT = r"""'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(
    rf"""(?P<skip>[%#].*|\.\.\..*\n?)|(?<![\w\])}}'.])(?:{_TEXT})|[\[\]{{}}();,\n]"""
    r"""|(?:[^\[\]{}();,\n%#'".]|\.(?!\.\.))+|."""
)
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*)(?:\.(\w+))?([^=]*)(?<![<>~!])=(?!=)\s*(.*)", re.DOTALL)
_CONTROL = re.compile(r"(if|elseif|else|for|parfor|while|switch|case|otherwise|try|do)\b")
_HARMLESS = re.compile(r"end|endfunction|define_constants|clear|clc|\[[\w\s,]*\]\s*=\s*idx_\w+")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LONGEST_EXPRESSION = 200
Statement = list[tuple[int, str]]  # its rows, as brackets divide them, each with its line


@dataclass
class Network:
    """The matrices, each with its rows' line numbers as a last column, and the lists of names."""

    base_mva: float = math.nan
    tables: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, tuple[int, list[str]]] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)  # the other fields


def read_network(path: Path) -> Network:
    """Evaluate a file's assignments, in order."""
    network, case, numbers = Network(), "mpc", {"pi": math.pi, "Inf": math.inf, "inf": math.inf}
    for k, rows in enumerate(_statements(path)):
        line, text = rows[0][0], ";".join(row for _, row in rows).strip()
        if text == "return" or (k and re.match(r"function\b", text)):
            break
        if header := re.match(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=)?", text):
            case = header[1] or case
            continue
        if _HARMLESS.fullmatch(text) or re.fullmatch(rf"{case}\s*=\s*struct(\(\))?", text):
            continue
        found = None if _CONTROL.match(text) else _ASSIGNMENT.fullmatch(text)
        owner, name, index, value = found.groups() if found else (case, None, "", "")
        if owner != case and not re.match(r"\s+\w", index):
            numbers[owner] = math.nan if name or index.strip() else _evaluated(value, numbers)
        elif owner == case and name not in (None, "baseMVA", *_WIDTHS, *_LISTS):
            network.unread.append(str(name))
        elif name is None or index.strip():
            raise _refusal(path, line)
        elif name == "baseMVA":
            network.base_mva = numbers[f"{case}.baseMVA"] = _evaluated(value, numbers)
            if not 0 < network.base_mva < math.inf:
                raise _refusal(path, line)
        elif name in _LISTS:
            if not re.fullmatch(r"\{[\s,;]*\}'?", re.sub(_TEXT, "", value)):
                raise _refusal(path, line)
            texts = [each[1:-1].replace("''", "'").strip() for each in re.findall(_TEXT, value)]
            network.lists[name] = line, texts
        elif re.fullmatch(r"\[[^\[\]]*\]", value):
            network.tables[name] = _matrix(path, rows, f"{case}.{name}", network, numbers)
        else:
            raise _refusal(path, line)
    if math.isnan(network.base_mva):
        raise InputError(
            f"{path}: there is no mpc.baseMVA, so this is no MATPOWER case of format 2"
        )
    for name, width in _WIDTHS.items():
        if name not in (*network.tables, "gencost", "dcline"):
            raise InputError(f"{path}: there is no mpc.{name}")
        network.tables.setdefault(name, np.zeros((0, width + 1)))
    return network


def _refusal(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}, line {line}: this code changes the data, or may do so, and nda does not run it; "
        "run the file in MATLAB or Octave, and write the case with savecase"
    )


def _without_blocks(text: str) -> str:
    """The text with its block comments, which may nest, blanked out."""
    depth, lines = 0, text.split("\n")
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth, lines[k] = depth - (line.strip() in ("%}", "#}")), ""
    return "\n".join(lines)


def _statements(path: Path) -> Iterator[Statement]:
    rows: Statement = []
    line, start, depth, pieces = 1, 0, 0, list[str]()
    for match in _TOKEN.finditer(_without_blocks(read_text(path, MOST_TABLE_BYTES)) + "\n"):
        token = match[0]
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token in (";", "\n") or (token == "," and depth <= 0):
            rows += [(start, "".join(pieces))] if start else []
            start, pieces = 0, []
            if depth <= 0 and rows:
                yield rows
                rows = []
        else:
            pieces.append(" " if match["skip"] else token)
            start = start or line * bool(pieces[-1].strip())
        line += token.endswith("\n")
    if rows:
        raise InputError(
            f"{path}, line {rows[0][0]}: a bracket is not closed, so the file is cut off"
        )


def _matrix(
    path: Path, rows: Statement, label: str, network: Network, numbers: dict[str, float]
) -> Array:
    name, found = label.partition(".")[2], list[tuple[list[float], float]]()
    width = _WIDTHS[name]
    for line, text in rows:
        text = text.rpartition("[")[2].partition("]")[0].strip()
        if text == label and name in network.tables:  # rows are appended to the matrix so far
            found += [(row[:-1], row[-1]) for row in network.tables[name].tolist()]
            continue
        # As in MATLAB, "1 -2" is two numbers, and "1 - 2" is one.
        text = re.sub(r" ?([*/^]) ?| ?([-+]) |(\() | (\))", r"\1\2\3\4", " ".join(text.split()))
        if not (fields := text.replace(",", " ").split()):
            continue
        values = [_evaluated(each, numbers) for each in fields]
        for each, value in zip(fields, values):
            if math.isnan(value) and each.lower() != "nan":
                raise InputError(f"{path}, line {line}: in {label}, {each[:40]!r} is no number")
        if len(values) < width or any(map(math.isnan, values[:width])):
            raise InputError(f"{path}, line {line}: a row of {label} needs {width} numbers")
        found.append((values, line))
    widest = max((len(values) for values, _ in found), default=width)
    padded = [[*values, *[0.0] * (widest - len(values)), line] for values, line in found]
    return np.array(padded).reshape(len(found), widest + 1)


def _evaluated(text: str, numbers: dict[str, float]) -> float:
    """The value of arithmetic on numbers and known names; NaN for anything else."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.BinOp(op=op, left=left, right=right):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
                return math.sqrt(value(argument))
        return numbers[ast.unparse(node)]

    try:
        return float(text)
    except ValueError:
        if len(text) > _LONGEST_EXPRESSION or text.count("^") > 1:  # MATLAB chains ^ from the left
            return math.nan
    try:
        return value(ast.parse(text.replace("^", "**"), mode="eval").body)
    except (SyntaxError, KeyError, ValueError, ArithmeticError):
        return math.nan
