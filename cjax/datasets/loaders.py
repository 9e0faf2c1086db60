"""The data sets of the manual, read with the right options."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ..data import Histories, read
from ..data.r_files import frames_of
from .files import credit, fetch


def _load(name: str, **options: Any) -> Histories:
    data = read(fetch(name), **options)
    return replace(data, notes=(*data.notes, f"Credit: {credit(name)}."))


def roe_deer() -> Histories:
    """277 female roe deer, 1977 to 2011, first seen at age 2. 56 of them are `removed`.

    Events 1, 2 and 3 are sightings with 0, 1 and 2 fawns; 4 is one with an unknown number.
    """
    return _load("deerupdatedentree2y.txt", age=2, occasions=range(1977, 2012))


def dipper() -> Histories:
    """294 European dippers on 7 occasions, by `sex`."""
    return _load("dipper.inp", groups={"sex": ["male", "female"]})


def soay() -> dict[str, pd.DataFrame]:
    """Female Soay sheep of St Kilda, as a table for each vital rate (Ellner, Childs & Rees 2016).

    `z` is the logarithm of August mass in kg, less 3. The tables are "survival", "growth",
    "breeding" (of ewes that survived), "twinning" (of those that bred), "inheritance", and
    "lamb_survival" (from birth to August). The file has no codebook, so its columns' meanings are
    inferred.
    """
    path = fetch("Soay_data.Rdata")
    source = frames_of(path.read_bytes(), path.name)["demogData"].reset_index(drop=True)
    age, lived = source["ageY"], source["isSurv"] == 1
    classes = pd.cut(age, [0, 1, 2, 8, 99], right=False, labels=["a0", "a1", "a2_7", "a8p"])
    own = {"id": source["idF"].astype(str), "year": source["obsY"].astype(int)}
    ewe = {"age": age, "age_class": classes.astype(object), "z": source["capWgt"] - 3}
    mother = {
        "mother_id": source["idMum"],
        "mother_age": source["ageMum"],
        "z_mother": source["capWgtMum"] - 3,
    }

    def table(
        rows: pd.Series, columns: dict[str, pd.Series], **response: pd.Series
    ) -> pd.DataFrame:
        frame = pd.DataFrame(own | columns | response)[rows]
        size = "z" if "z" in frame else "z_mother"
        return frame.dropna(subset=[size, *response]).reset_index(drop=True)

    later, known = source["capWgtp1"] - 3, source["knowFate"] == 1
    bred = (age >= 1) & lived & (source["isReprop1"] == 1)
    return {
        "survival": table((age >= 0) & known, ewe, survived=source["isSurv"]),
        "growth": table(age >= 0, ewe, z_next=later),
        "breeding": table((age >= 0) & lived, ewe, bred_next=source["isReprop1"]),
        "twinning": table(bred, ewe, twins_next=source["isTwnp1"]),
        "inheritance": table(age == -1, mother, z_lamb=later),
        "lamb_survival": table((age == -1) & known, mother, survived=source["isSurv"]),
    }
