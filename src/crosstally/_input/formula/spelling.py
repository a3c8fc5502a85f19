"""The text of a formula: its calls are set apart from its algebra, and R's spellings in them become Python's."""

import re
from collections.abc import Callable, Collection, Iterator

_QUOTED = r"`[^`]*`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\""
_TOKEN = re.compile(rf"{_QUOTED}|[\w.]+|%[\w/*]*%(?=\s*[\w.`(-])|&&|\|\||[!=<>]=|\s+|.", re.DOTALL)
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_MODULES = ("np", "contr")

# R's & and | bind more loosely than a comparison, as Python's words do and its signs do not.
_OPERATORS = {"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not "}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}


def split_sides(formula: str) -> tuple[str | None, str]:
    """The texts before and after the tilde. There may be no left side, and then no tilde either."""
    sides = [""]
    for piece in _pieces(formula):
        if piece == "~":
            sides.append("")
        else:
            sides[-1] += piece
    if len(sides) > 2:
        raise ValueError(f"formula must have one part on each side of '~': {formula!r}")
    return (sides[0].strip() or None if len(sides) == 2 else None), sides[-1]


def replace_calls(side: str, replace: Callable[[str], str]) -> str:
    """The algebra of a side, with ``replace(text)`` for each call or block in braces."""
    return "".join(replace(piece) if _is_call(piece) else piece for piece in _pieces(side))


def has_bar(side: str) -> bool:
    return any(piece in ("|", "||") for piece in _pieces(side))


def split_at_bar(text: str) -> tuple[str, str, str]:
    """What stands before the first bar outside any call, that bar, and the rest."""
    pieces = list(_pieces(text))
    at = next((i for i, piece in enumerate(pieces) if piece in ("|", "||")), len(pieces))
    return "".join(pieces[:at]), "".join(pieces[at : at + 1]), "".join(pieces[at + 1 :])


def call_arguments(text: str, function: str) -> list[str] | None:
    """The arguments as they were typed, if `text` is one call of `function`."""
    tokens = _TOKEN.findall(text)
    if tokens[:2] != [function, "("] or _end_of_group(tokens, 1) != len(tokens):
        return None
    arguments, at = [""], 2
    while at < len(tokens) - 1:
        end = _end_of_group(tokens, at) if tokens[at] in _OPENING else at + 1
        if tokens[at] == ",":
            arguments.append("")
        else:
            arguments[-1] += "".join(tokens[at:end])
        at = end
    return [argument.strip() for argument in arguments]


def bare_name(text: str) -> str | None:
    """The name that `text` is, with or without backticks."""
    match = re.fullmatch(r"`([^`]*)`|((?![\d.]+$)[\w.]+)", text)
    return None if match is None else match[1] or match[2]


def display_name(text: str) -> str:
    """formulaic's name for a call. What Python would not read as it is meant stays as it was typed."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

    text = _unbraced(text)
    try:
        return " ".join(text.split()) if "^" in _TOKEN.findall(text) else sanitize_python_code(text)
    except SyntaxError:
        return " ".join(text.split())


def to_python(text: str, columns: Collection[str]) -> tuple[str, list[str]]:
    """Python's source, in which the columns are ``_c0``, ``_c1`` and so on; and those columns."""
    tokens = _TOKEN.findall(re.sub(r"(?<![\w.])Q\(\s*(['\"])([^`]+?)\1\s*\)", r"`\2`", _unbraced(text)))
    read: dict[str, str] = {}

    def column(name: str) -> str:
        return read.setdefault(name, f"_c{len(read)}")

    source = []
    for at, token in enumerate(tokens):
        following = next((later for later in tokens[at + 1 :] if not later.isspace()), "")
        attribute = token[0] == "." and at > 0 and tokens[at - 1][-1] in ")]`'\""
        if token[0] == "`" and len(token) > 1:
            token = f" {column(token[1:-1])}"
        elif re.match(r"\.?[^\W\d]", token) and not attribute:
            keyword = following == "="
            token = token.replace(".", "_") if keyword else _rename(token, following == "(", columns, column)
        source.append(" " if token.isspace() else _OPERATORS.get(token, token))
    return "".join(source).strip(), list(read)


def _rename(token: str, called: bool, columns: Collection[str], column: Callable[[str], str]) -> str:
    """The longest start of a dotted name that is a column stands for it; but what is called is no column."""
    parts = token.split(".")
    for size in range(len(parts) - called, 0, -1):
        name = ".".join(parts[:size])
        if name in columns and not (name in _MODULES and size < len(parts)):
            return ".".join([column(name), *parts[size:]])
    return token.replace(".", "_") if called and parts[0] in ("as", "is") else token


def _unbraced(text: str) -> str:
    return text[1:-1].strip() if text.startswith("{") and text.endswith("}") else text


def _is_call(piece: str) -> bool:
    return piece[0] == "{" or re.match(r"[\w.]+[(\[]", piece) is not None


def _pieces(text: str) -> Iterator[str]:
    """Tokens, but a call with all that is chained to it as one."""
    tokens, at = _TOKEN.findall(text), 0
    while at < len(tokens):
        end = at + 1
        if tokens[at] == "{":
            end = _end_of_group(tokens, at)
        elif re.fullmatch(r"[\w.]+", tokens[at]):
            while end < len(tokens) and (tokens[end] in ("(", "[") or re.fullmatch(r"\.[\w.]+", tokens[end])):
                end = _end_of_group(tokens, end) if tokens[end] in _OPENING else end + 1
        yield "".join(tokens[at:end])
        at = end


def _end_of_group(tokens: list[str], start: int) -> int:
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] in _OPENING) - (tokens[at] in _CLOSING)
        if not depth:
            return at + 1
    raise ValueError(f"formula cannot be read: a bracket in {''.join(tokens).strip()!r} is not closed")
