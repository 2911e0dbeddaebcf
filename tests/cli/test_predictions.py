"""What a model learns of its columns comes back in `predict`: units, dates, factors, missing values and offsets."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROW = np.arange(24)
RATES = pd.DataFrame({"arm": np.tile(["control", "treated"], 12), "years": ROW % 5 + 1.0, "events": 7 * ROW % 11})
RATES.loc[RATES.arm == "control", "events"] += 9
# With one factor, each level's Poisson rate is its total count over its total exposure.
TOTALS = RATES.groupby("arm").transform("sum")
MEANS = (RATES.years * TOTALS.events / TOTALS.years).to_numpy()
POISSON = ("--loss", "poisson", "--intercept", "--max-nonzeros", 1, "--output", "m.json")


def predicted(brex, *arguments):
    status, out, err = brex("predict", "m.json", *arguments)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out), skip_blank_lines=False).prediction.to_numpy()


@pytest.mark.parametrize("command", ["solve", "path"])
def test_an_exposure_is_an_offset_of_its_logarithm(command, brex):
    RATES.assign(years=np.log(RATES.years)).to_csv("log.csv", index=False)
    RATES.to_csv("d.csv", index=False)
    for name, flag in (("log.csv", "--offset"), ("d.csv", "--exposure")):
        assert brex(command, name, "--target", "events", flag, "years", *POISSON)[0] == 0
        assert predicted(brex, name) == pytest.approx(MEANS)
    RATES.assign(years=0).to_csv("new.csv", index=False)
    assert not predicted(brex, "new.csv").any()
    RATES[["arm"]].to_csv("new.csv", index=False)
    assert "has no column 'years', which the model needs" in brex("predict", "m.json", "new.csv")[2]


def test_an_exposure_in_files_without_names(brex):
    treated = (RATES[["arm"]] == "treated").to_numpy(float)
    np.savez("d.npz", A=treated, y=RATES.events, t=RATES.years)
    assert brex("solve", "d.npz", "--exposure", "t", *POISSON)[0] == 0
    assert predicted(brex, "d.npz") == pytest.approx(MEANS)
    np.save("d.npy", np.c_[RATES.events, RATES.years, treated])
    np.save("new.npy", np.c_[RATES.years, treated])
    assert brex("solve", "d.npy", "--target", 1, "--exposure", 2, *POISSON)[0] == 0
    assert predicted(brex, "new.npy") == pytest.approx(MEANS)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"years": 0}, ("--exposure", "years"), "row 5, column 2 ('years') is 0, but an exposure must be above 0"),
        ({"events": -1}, (), "row 5, column 3 ('events') is -1, but a count cannot be negative"),
        ({}, ("--exposure", "years", "--offset", "years"), "--offset or --exposure, not both"),
        ({}, ("--exposure", "years", "--loss", "ls"), "--exposure: needs --loss poisson"),
        ({"years": -2}, ("--loss", "kl"), "column 'years' goes down to -2"),
        ({}, ("--offset", "events"), "is the target"),
        ({}, ("--factor", "events"), "is the target"),
        ({}, ("--offset", "years", "--loss", "kl"), "--offset: "),
    ],
)
def test_bad_counts_and_exposures_are_named(change, flags, message, brex):
    RATES.assign(**{name: RATES[name].mask(ROW == 3, v) for name, v in change.items()}).to_csv("d.csv", index=False)
    status, _, err = brex("solve", "d.csv", "--target", "events", *POISSON, *flags)
    assert status == 2 and message in err and err.count("\n") == 1


def test_rows_with_no_exposure_and_no_count_are_left_out(brex):
    padded = pd.concat([RATES, RATES[:2].assign(years=0, events=0)])
    padded.to_csv("d.csv", index=False)
    np.savez("d.npz", A=(padded[["arm"]] == "treated").to_numpy(float), events=padded.events, years=padded.years)
    for name in ("d.csv", "d.npz"):
        assert "left out 2 rows" in brex("solve", name, "--target", "events", "--exposure", "years", *POISSON)[2]
        assert predicted(brex, name) == pytest.approx([*MEANS, 0, 0])


def test_codes_that_are_equal_as_numbers_come_back(brex):
    Path("d.csv").write_text("version,y\n" + "3.1,0\n3.9,2\n3.10,8\n" * 4)
    flags = ("--factor", "version", "--intercept", "--max-nonzeros", 2, "--output", "m.json")
    brex("solve", "d.csv", "--target", "y", *flags)
    assert predicted(brex, "d.csv") == pytest.approx([0, 2, 8] * 4)


def test_units_dates_factors_and_missing_levels_come_back(brex):
    days = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(ROW**2 % 29, "D"))
    frame = pd.DataFrame({"dose": ROW % 5, "day": days, "batch": ROW % 2 + 1, "site": ["a", None, "a"] * 8})
    y = (2 * frame.dose + ROW**2 % 29 + 3 * frame.batch + 5 * frame.site.isna()).to_numpy()
    written = frame.assign(dose=frame.dose.map("{} mg".format), day=days.dt.strftime("%m/%d/%Y"), y=y)
    written.to_csv("d.csv", index=False)
    flags = ("--factor", "batch", "--missing", "level", "--intercept", "--max-nonzeros", 4, "--output", "m.json")
    assert brex("solve", "d.csv", "--target", "y", *flags)[0] == 0
    assert json.loads(Path("m.json").read_text())["version"] == 2
    frame.to_excel("new.xlsx", index=False)
    assert predicted(brex, "new.xlsx") == pytest.approx(y)
    written[1:2].to_csv("new.csv", index=False)  # 01/02/2024, which the model knows to be in January
    assert predicted(brex, "new.csv") == pytest.approx(y[1:2])
    written.assign(dose="1 g").to_csv("new.csv", index=False)
    assert "is '1 g', not a number of mg" in brex("predict", "m.json", "new.csv")[2]


def test_rows_that_can_have_no_prediction_are_skipped(brex):
    RATES.to_csv("d.csv", index=False)
    assert brex("solve", "d.csv", "--target", "events", "--exposure", "years", *POISSON)[0] == 0
    RATES.assign(arm=RATES.arm.mask(ROW == 1, "new"), years=RATES.years.mask(ROW == 2)).to_csv("new.csv", index=False)
    assert "add --missing skip (2 of 24)" in brex("predict", "m.json", "new.csv")[2]
    expected = np.where(np.isin(ROW, (1, 2)), np.nan, MEANS)
    assert predicted(brex, "new.csv", "--missing", "skip") == pytest.approx(expected, nan_ok=True)

    flags = ("--target", "arm", "--loss", "logistic", "--drop", "years", "--lambda2", 1)
    assert brex("solve", "d.csv", *POISSON, *flags)[0] == 0
    Path("new.csv").write_text("events\n20\n\n0\n")
    labels = predicted(brex, "new.csv", "--missing", "skip")
    assert labels[::2].tolist() == ["control", "treated"] and pd.isna(labels[1])
