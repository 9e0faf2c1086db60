"""The options of `cjax.read`, as flags that every command with a data file takes."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from .._errors import DataError


def _value(text: str) -> Any:
    text = text.strip()
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?", text):
        return float(text) if "." in text else int(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _values(text: str) -> list[Any]:
    found: list[Any] = []
    for part in _names(text):
        span = re.fullmatch(r"([0-9]{1,4}):([0-9]{1,4})", part)
        found += range(int(span[1]), int(span[2]) + 1) if span else [_value(part)]
    return found


def _one_or_several(text: str) -> str | list[str]:
    return [str(x) for x in _values(text)] if re.search(r",|^\d+:\d+$", text) else text


def _column_or_truth(text: str) -> str | bool:
    return found if isinstance(found := _value(text), bool) else text


def _lists(entries: list[str]) -> dict[str, list[str]]:
    if wrong := [entry for entry in entries if "=" not in entry]:
        raise DataError(f"{wrong[0]!r} needs a name and a list. Write it as in sex=male,female.")
    return {name.strip(): _names(rest) for name, _, rest in (x.partition("=") for x in entries)}


def offspring_of(text: str) -> dict[str, Any]:
    pairs = [part.partition("=") for part in _names(text)]
    if not all(equals for _, equals, _ in pairs):
        raise DataError(f"--offspring {text} is not valid. Write it as in B1=1,B2=2.")
    return {state.strip(): _value(number) for state, _, number in pairs}


class _Flag(NamedTuple):
    kind: Any
    parse: Callable[[Any], Any]
    help: str


_ANY = {
    "groups": _Flag(list[str], _lists, "The columns of counts, as in sex=male,female."),
    "covariates": _Flag(str, _names, "The columns after the counts, as in mass,wing."),
    "history": _Flag(str, _one_or_several, "The column of histories, or one for each occasion."),
    "count": _Flag(str, _column_or_truth, "The column of counts; without a header, true or false."),
    "id": _Flag(str, str, "The column of ids."),
    "age": _Flag(str, _value, "Age at first capture: a number or a column."),
    "intervals": _Flag(str, _values, "The time between occasions, as in 1,1,2."),
    "occasions": _Flag(str, _values, "Their labels, as in 2001:2010."),
    "unsampled": _Flag(str, _values, "The occasions on which nobody looked."),
    "time_varying": _Flag(list[str], _lists, "A changing covariate, as in mass=m1,m2,m3."),
    "n_occasions": _Flag(int, int, "Restores leading zeros that a spreadsheet dropped."),
    "blank": _Flag(str, str, "What an empty or NA cell of a history means: 0 or a dot."),
    "removed": _Flag(str, str, "The column that marks animals not released again."),
    "without_removed": _Flag(bool, bool, "Leave out the animals that were not released again."),
    "drop_empty": _Flag(bool, bool, "Leave out the rows with no capture."),
    "live_dead": _Flag(bool, bool, "Whether the histories are live-dead pairs."),
    "header": _Flag(bool, bool, "Whether the first row names the columns."),
    "ignore_case": _Flag(bool, bool, "Whether A and a are the same label."),
    "encoding": _Flag(str, str, "As in cp1250."),
    "separator": _Flag(str, str, "A character, tab or space."),
    "sheet": _Flag(str, str, "The workbook's sheet, or the R file's frame."),
}
_LONG = {
    "time": _Flag(str, str, "The column of dates or occasions."),
    "state": _Flag(str, _column_or_truth, "The column of states, or false."),
    "period": _Flag(str, _one_or_several, "year, month, week, day, or a year's start as in 07-01."),
    "repeats": _Flag(str, _one_or_several, "first, last, or the states in order of priority."),
    "day_first": _Flag(bool, bool, "Whether 03/04/2020 is in April."),
}
FLAGS = _ANY | _LONG


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. It gets those that were used as `reading`."""

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        used = {name: value for name in FLAGS if (value := given.pop(name)) not in (None, [])}
        command(**given, reading={name: FLAGS[name].parse(x) for name, x in used.items()})

    own = [x for x in inspect.signature(command).parameters.values() if x.name != "reading"]
    for name, flag in FLAGS.items():
        word = name.replace("_", "-")
        spelled = (
            f"--{word}/--no-{word}" if flag.kind is bool and "Whether" in flag.help else f"--{word}"
        )
        panel = "Reading" if name in _ANY else "Reading one row a sighting"
        option = typer.Option(spelled, help=flag.help, rich_help_panel=panel, show_default=False)
        kind = Annotated[flag.kind | None, option]  # type: ignore[name-defined,valid-type]
        own.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        )
    wrapped.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {x.name: x.annotation for x in own}
    return wrapped


_OPTION = re.compile(
    rf"(?<![\w'\"(-])({'|'.join([*FLAGS, 'overwrite', 'format'])})="
    r"(True|False|'[^']*'|\[[^\]]*\]|\{[^}]*\}|\d+)?"
)


def as_flags(message: str) -> str:
    """A message of the library, with its options as they are typed at the command line."""

    def flag(found: re.Match[str]) -> str:
        name, value = found[1], found[2] or ""
        word = name.replace("_", "-")
        if value in ("True", "False") and name not in ("count", "state"):
            return f"--{'no-' * (value == 'False')}{word}"
        value = re.sub(r"[\[\]{}' ]", "", value.replace("': ", "="))
        return f"--{word} {value.lower() if value in ('True', 'False') else value}".rstrip()

    message = re.sub(r"give fit\.normal_draws\(\).*?, or use", "use", message, flags=re.DOTALL)
    return _OPTION.sub(flag, message).replace("cjax.sample", "--bayes")
