"""A model's formula. Formulaic parses it, and nothing in it is ever evaluated as Python."""

import itertools
import re
from dataclasses import dataclass, field

from mrsx import limits
from mrsx.errors import InputError, input_error

_EXAMPLE = 'Write columns joined by + or *, as in "group + age", with C(site), log(age) or I(age**2) if needed.'
_NAME = r"(?P<column>[^\W\d][\w.]*|`[^`]+`)"
_LEVEL = r"""(?P<baseline>'[^']*'|"[^"]*"|-?[\d.]+)"""
_FORMS = (
    ("category", rf"C\({_NAME}\)"),
    ("category", rf"C\({_NAME}, ?{_LEVEL}\)"),
    ("category", rf"C\({_NAME}, ?(?:contr\.)?[Tt]reatment\((?:reference=|base=)?{_LEVEL}\)\)"),
    ("log", rf"(?:np\.)?log\({_NAME}\)"),
    ("square", rf"I\({_NAME} ?(?:\*\*|\^) ?2\)"),
)
_RANDOM_PARTICIPANT = re.compile(r"\+\s*\(\s*1\s*\|\s*participant\s*\)", re.IGNORECASE)
_SQUARE = re.compile(r"\bI\([^()]*\)")


@dataclass(frozen=True)
class Factor:
    """A column, and how it enters: "plain", "category", "log" or "square"."""

    column: str
    form: str = "plain"
    baseline: str | None = field(default=None, compare=False)

    @property
    def key(self) -> tuple[str, str]:
        """Equal for site, Site and C(site)."""
        return self.column.lower(), "plain" if self.form == "category" else self.form

    def __str__(self) -> str:
        return {"log": f"log({self.column})", "square": f"I({self.column}**2)"}.get(self.form, self.column)


Term = tuple[Factor, ...]  # their product; the intercept has none


def name_of(term: Term) -> str:
    return ":".join(map(str, term)) or "1"


def text_of(terms: list[Term]) -> str:
    """A formula that gives these terms.

    >>> text_of(parse_formula("C(site, 'B') + `body mass`"))
    "C(site, 'B') + `body mass`"
    """

    def spelt(factor: Factor) -> str:
        name = factor.column if factor.column.isidentifier() else f"`{factor.column}`"
        if factor.form == "category":
            return f"C({name})" if factor.baseline is None else f"C({name}, {factor.baseline!r})"
        return str(Factor(name, factor.form))

    return " + ".join(":".join(map(spelt, term)) for term in terms) or "1"


def keys_of(term: Term) -> frozenset[tuple[str, str]]:
    return frozenset(factor.key for factor in term)


def _refusal(source: str, text: str, cause: str, fix: str = _EXAMPLE) -> InputError:
    return input_error(f"{source} {text!r:.80}", cause, fix)


def _check_size(source: str, text: str) -> None:
    """A product of n columns has up to 2**n terms, so it is counted before it is expanded."""
    limits.within(source, "characters", len(text), limits.FORMULA_CHARACTERS)
    depth = names = 0
    for token in re.findall(r"`[^`]*`|[\w.]+|[()+]", text):
        depth += (token == "(") - (token == ")")
        names = 0 if token == "+" and not depth else names + (token not in "()+")
        limits.within(source, "levels of brackets", depth, limits.NESTING, least=-len(text))
        limits.within(source, "names in one product", names, limits.FORMULA_PRODUCT, least=0)


def _factor(source: str, text: str, expression: str) -> Factor:
    for form, pattern in _FORMS:
        if match := re.fullmatch(pattern, expression):
            baseline = match.groupdict().get("baseline")
            return Factor(match["column"].strip("`"), form, baseline and baseline.strip("'\""))
    raise _refusal(source, text, f"{expression:.60} is not a column, and a formula runs no code.")


def _parse(source: str, text: str) -> list[Term]:
    from formulaic import Formula

    if not isinstance(text, str) or not text.strip():
        raise input_error(source, f"{text!r:.60} is not a formula.", _EXAMPLE)
    _check_size(source, text)
    right = _RANDOM_PARTICIPANT.sub("", text).strip().removeprefix("~")
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", _SQUARE.sub("", right))
    if "~" in bare:
        raise _refusal(source, text, "it has a left side.", "Give only what follows ~. The quantity is an option.")
    if "|" in bare:
        fix = "Add a site as a plain term, as in + site. Repeated scans are found from the column participant."
        raise _refusal(source, text, "it has a random term.", fix)
    if "^" in bare or "**" in bare:
        raise _refusal(source, text, "a bare power would not square a column.", "Write I(age**2).")
    try:
        parsed = [[(f.expr, f.eval_method.value) for f in term.factors] for term in Formula(right)]  # type: ignore
    except Exception:  # the parser raises errors of its own, of Python's parser, and others
        raise _refusal(source, text, "it cannot be read.") from None
    if [("1", "literal")] not in parsed:
        raise _refusal(source, text, "it leaves out the intercept.", "Remove the 0 or the -1.")
    return [
        tuple(Factor(name) if kind == "lookup" else _factor(source, text, name) for name, kind in term)
        for term in parsed
        if term != [("1", "literal")]
    ]


def parse_formula(text: str) -> list[Term]:
    """The terms but for the intercept, which every model has.

    >>> [name_of(term) for term in parse_formula("C(site) + group * log(age)")]
    ['site', 'group', 'log(age)', 'group:log(age)']
    """
    terms = _parse("model", text)
    limits.within("model", "terms", len(terms), limits.MODEL_COLUMNS, least=0)
    known = {keys_of(term) for term in terms}
    if len(known) < len(terms) or len({f for term in terms for f in term}) > len(set().union(*known)):
        raise _refusal("model", text, "it gives one column in two ways.", "Write it the same way each time.")
    for term in terms:
        for part in itertools.combinations(term, len(term) - 1):
            if part and keys_of(part) not in known:
                cause = f"it has {name_of(term)} without {name_of(part)}."
                raise _refusal("model", text, cause, f"Write {' * '.join(map(str, term))}, which gives both.")
    return terms


def term_to_test(terms: list[Term], test: str | None) -> Term:
    """The term that `test` names. With no name, the only term."""
    names = ", ".join(map(name_of, terms)) or "1"
    if test is None:
        own = [term for term in terms if name_of(term).lower() != "participant"]
        if len(own) > 1:
            raise input_error("test", "it is not given, and the model has several terms.", f"Give one of {names}.")
        return own[0] if own else ()
    if str(test).strip().lower() in ("1", "intercept"):
        return ()
    asked = _parse("test", test)
    found = [term for term in terms if len(asked) == 1 and keys_of(term) == keys_of(asked[0])]
    if not found:
        raise input_error("test", f"{test!r:.60} is not one term of the model.", f"Give one of {names}.")
    return found[0]
