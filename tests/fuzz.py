"""Damages valid input at random. For a long run: python tests/fuzz.py FIRST_SEED LAST_SEED"""

import contextlib
import random
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import cjax
from cjax.cli.model_file import read_model_file

FILES = [
    b"/* two\nlines */\n/* a */ 1A0. 2 0 1.5;\n/* b */ 0110\n 0 -1 2.5;\n1001 1 3 3;\n",
    b'/* cjax layout: {"groups": {"s": ["f", "m"]}, "intervals": [1, 2]} */\n110 1 0;\n011 0 2;\n',
    b"H:1 H:2 H:3 S: RC: $COV:sex COV:mass\n1 0 1 2 0 f 1.5\n0 1 1 1 -1 m 2\n",
    b'Title\n\nid;ch;freq;mass\na;0011;2;1,5\nb;"01E0";-1;2\nc;1100;1;NA\n',
    b"2001,2002,2003,sex\n1,0,1,f\n0,2,1,m\n1,1,0,f\n",
    b"id,01/02/2020,15/02/2020\na,1,0\nb,1,1\n",
    b"1 0 1 4\n0 1 1 -1\n1 1 0 3\n",
    b"ring,date,state,mass\na,2001-03-04,A,5\na,25/06/2002,B,6\nb,4 May 2002,A,\n",
    b"id\tyear\na\t2001\nb\t2002\na\t2003\n",
    b"ch,freq\n" + b"0101,1\n1100,2\n" * 110,
    b"0101 1 2.5;\n1100 2 3.5;\n" * 110,
]
FORMULAS = [
    b"~ sex * time + I(mass >= 3) + (1|id)",
    b"~ poly(mass, 2) + s(mass) + (sex + age) ** 2 - 1",
    b"~ factor(age):log(mass) + I(time in [1, 2]) + (1 + age||time)",
]
MODELS = [
    b'states = ["A", "B"]\n'
    b'survival = {formula = "~ state", fixed = {A = 0.5}, prior = "Normal(0, 2)"}\n'
    b'[events]\n1 = "A"\n2 = ["A", "B"]\n[offspring]\nB = 1\n[data]\nage = 2\n[run]\nseed = 1\n',
    b'states = ["A"]\nevents = ["1"]\n[[steps.transition]]\nname = "s"\npattern = ["s *", "- *"]\n'
    b'[[steps.event]]\nname = "p"\npattern = ["* p", "* -"]\ncapture = true\n',
    b'recipe = "transience"\nmixtures = 2\nsurvival = 0.5\n'
    b'[changing]\nname = "m"\ngrid = [0, 1, 5]\n',
]
PIECES = [
    *(bytes([c]) for c in b"\n\t ;,\"'.0019-+eE:/*()|~=[]{}`\0\xff\r"),
    *(
        b"/*",
        b"*/",
        b"1e999",
        b"nan",
        b"inf",
        b"NA",
        b"ch",
        b"H:",
        b"9" * 30,
        b"true",
        b"[]",
        b"{}",
    ),
    *("²٣é−".encode(), b"\xef\xbb\xbf", b"**", b"-1"),  # noqa: RUF001
]


def damaged(seed, samples):
    choice = random.Random(seed)
    raw = bytearray(choice.choice(samples))
    for _ in range(choice.choice([1, 1, 2, 5])):
        at, length = choice.randrange(len(raw) + 1), choice.choice([0, 1, 1, 3, 20, 2000])
        other = choice.choice(samples)[choice.randrange(20) :][: choice.randrange(30)]
        raw[at : at + length] = choice.choice([b"", other, *choice.sample(PIECES, 4)])
    return bytes(raw)


def attempt(seed):
    covariates = {"sex": list("fmfm") * 3, "mass": range(1, 13)}
    data = cjax.Histories.from_strings(["1101", "0110", "1011"] * 4, None, covariates)
    if seed % 5 == 0:
        cjax.CJS(damaged(seed, FORMULAS).decode(errors="replace")).coefficient_names(data)
    elif seed % 5 == 1:
        Path("model.toml").write_bytes(damaged(seed, MODELS))
        read_model_file(Path("model.toml")).model(data, {})
    else:
        Path("data.txt").write_bytes(damaged(seed, FILES))
        repr(cjax.read("data.txt"))


def fuzz(seeds):
    """The seeds that raised anything but cjax's own errors, with where."""
    failures = []
    for seed in seeds:
        try:
            attempt(seed)
        except (cjax.DataError, cjax.ModelError):
            pass
        except Exception as error:
            own = [x for x in traceback.extract_tb(error.__traceback__) if "cjax" in x.filename]
            failures.append((seed, f"{own[-1].filename}:{own[-1].lineno}", repr(error)[:120]))
    return failures


if __name__ == "__main__":
    warnings.simplefilter("ignore", cjax.CjaxWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(*{x[1]: x for x in fuzz(range(*map(int, sys.argv[1:])))}.values(), sep="\n")
