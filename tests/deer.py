"""The roe deer model of Gimenez & Gaillard (2017)."""

import cjax

OFFSPRING = {"B1": 1, "B2": 2}


def deer_model(**rates):
    formulas = {
        "survival": "~ breeder * I(age >= 8)",
        "detection": "~ breeder",
        "assignment": "~ breeder",
    }
    return cjax.Multievent(
        states=["NB", "B1", "B2"],
        events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
        state_covariates={"breeder": [False, True, True]},
        **(formulas | rates),
    )


def published_model():
    """Every rate fixed at the paper's Table 1."""
    old = {"age >= 8 and not breeder": 0.69, "age >= 8 and breeder": 0.83}
    moves = {("NB", "B1"): 0.13, ("NB", "B2"): 0.12, ("B1", "NB"): 0.54, ("B1", "B2"): 0.25}
    fixed = {
        "survival": {"NB": 0.84, "breeder": 0.97, **old},
        "transition": moves | {("B2", "NB"): 0.49, ("B2", "B1"): 0.17},
        "detection": {"NB": 0.53, "breeder": 0.92},
        "assignment": {"NB": 0.26, "breeder": 0.93},
        "initial": {"NB": 0.64, "B1": 0.15},
    }
    return deer_model(**{rate: cjax.Rate(fixed=cells) for rate, cells in fixed.items()})
