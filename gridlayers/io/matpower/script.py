"""The fields that a case file leaves in its struct, found without executing it."""

import re
from collections.abc import Sequence

from gridlayers.errors import GridError
from gridlayers.io.matpower.calculator import NAME, Calculator, Value, scalar
from gridlayers.io.matpower.columns import INDEX_FUNCTIONS
from gridlayers.io.matpower.fields import unsupported
from gridlayers.io.matpower.source import Statement, statements
from gridlayers.io.notices import without

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")

_WORD = re.compile(r"\s*(\w*)")
_HEADER = re.compile(r"\s*function\b\s*(?:\[([\w\s,]*)\]|(\w+))\s*=\s*\w+\s*(?:\(\s*\))?")
_ASSIGNMENT = re.compile(rf"\s*({NAME})\s*[=(]")
_EMPTY = re.compile(rf"\s*{NAME}\s*=\s*\[\s*\]")
_INDEX_CALL = re.compile(rf"\s*\[([\w\s,~]*)\]\s*=\s*({'|'.join(INDEX_FUNCTIONS)})(?:\(\))?")
_TOGGLE = re.compile(r'\s*(\w+)\s*=\s*toggle_dcline\s*\(\s*\1\s*,\s*"([0-9]+)"\s*\)')
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")


def read_fields(text: str, ignore: Sequence[str] = ()) -> dict[str, Value]:
    """The case's fields by name, such as ``"bus"``, after every statement has been applied."""
    script = _Script(text, ignore)
    script.run()
    return script.fields()


def _keyword(statement: Statement) -> str:
    found = _WORD.match(statement.code)
    return found[1] if found else ""


class _Script:
    def __init__(self, text: str, ignore: Sequence[str]) -> None:
        self._ignore = ignore
        self._statements = statements(text)
        self._calculator = Calculator()
        self._outputs = ["mpc"]
        self._open_ifs: list[Statement] = []

    def fields(self) -> dict[str, Value]:
        variables = self._calculator.variables
        if len(self._outputs) > 1:
            returned = zip(_VERSION_1_OUTPUTS, self._outputs, strict=False)
            found = {field: variables[name] for field, name in returned if name in variables}
            return found | {"version": "1"}
        prefix = self._outputs[0] + "."
        return {name[len(prefix) :]: x for name, x in variables.items() if name.startswith(prefix)}

    def run(self) -> None:
        for count, statement in enumerate(self._statements):
            keyword = _keyword(statement)
            if count == 0 and (header := _HEADER.fullmatch(statement.code)):
                self._outputs = re.findall(r"\w+", header[1] or header[2] or "") or ["mpc"]
            elif statement.code.strip() == "return":
                return
            elif statement.code.strip() in _ENDS:
                del self._open_ifs[-1:]
            else:
                try:
                    self._step(statement, keyword)
                except RecursionError:
                    raise statement.error("the expression is nested too deeply") from None
        if self._open_ifs:
            raise _unclosed(self._open_ifs[-1])

    def _step(self, statement: Statement, keyword: str) -> None:
        code = statement.code
        if keyword == "if":
            condition = self._calculator.evaluate(statement, code.index("if") + 2)
            if (condition.size and condition.all()) or self._skip(statement) == "else":
                self._open_ifs.append(statement)
        elif code.strip() == "else" and self._open_ifs:
            self._skip(self._open_ifs.pop())
        elif code.strip() == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self._define(constants)
        elif call := _INDEX_CALL.fullmatch(code):
            names = call[1].replace(",", " ").split()
            self._define(dict(zip(names, INDEX_FUNCTIONS[call[2]].values(), strict=False)))
        elif (toggle := _TOGGLE.fullmatch(code)) and statement.strings[int(toggle[2])] == "on":
            pass  # DC lines always take part
        elif (target := _ASSIGNMENT.match(code)) and "=" in code and keyword not in _OPENERS:
            self._assign(statement, target[1])
        else:
            raise _not_run(statement)

    def _assign(self, statement: Statement, target: str) -> None:
        struct, _, field = target.partition(".")
        if [struct] == self._outputs:
            if not field:
                raise _not_run(statement)
            if (feature := unsupported(field)) and not _EMPTY.fullmatch(statement.code):
                top = field.partition(".")[0]
                if top in self._ignore:
                    return
                raise statement.error(
                    f"{target} holds {feature}, which gridlayers does not model. {without(top)}"
                )
        self._calculator.assign(statement)

    def _define(self, constants: dict[str, int]) -> None:
        self._calculator.variables |= {name: scalar(x) for name, x in constants.items()}

    def _skip(self, opener: Statement) -> str:
        """Pass over the branch of an ``if`` that is not taken; return the word that ends it."""
        depth = 0
        for statement in self._statements:
            keyword = _keyword(statement)
            if depth == 0 and keyword in ("else", "elseif", *_ENDS):
                if keyword == "elseif" or statement.code.strip() != keyword:
                    raise _not_run(statement)
                return keyword
            depth += (keyword in _OPENERS) - (keyword in _ENDS)
        raise _unclosed(opener)


def _unclosed(opener: Statement) -> GridError:
    return opener.error("this 'if' has no 'end'; the file may be truncated")


def _not_run(statement: Statement) -> GridError:
    shown = " ".join(re.sub(r'"[0-9]+"', "'...'", statement.code[:200]).split())[:50]
    return statement.error(
        f"{shown!r} is not case data or plain arithmetic, and gridlayers does not run MATLAB "
        "code; write the case out with MATPOWER's savecase"
    )
