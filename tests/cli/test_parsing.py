"""A seeded fuzz of the command line: only options or an InputError come out."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qbhpc
from qbhpc.cli import export, reduce, simulate
from qbhpc.cli.parsing import Finished

pytestmark = pytest.mark.serial
PARSER = reduce.make_parser("")
PARSERS = [PARSER, simulate.make_parser(""), export.make_parser("")]
WORDS = st.one_of(
    st.sampled_from(sorted({option for parser in PARSERS for option in parser._option_string_actions})),
    st.sampled_from(["-log_view", "-ksp_type", "--", "-", "", "-1e-3", "nan", "1:00:00", "4G", "9" * 400, "-sin(t)"]),
    st.text("0123456789.:-eGMB= \0é", max_size=9),
)


@pytest.mark.parametrize("parser", PARSERS, ids=["reduce", "simulate", "export"])
@settings(max_examples=600)
@given(words=st.lists(WORDS, max_size=5))
def test_any_words_give_options_or_a_clear_error(parser, words):
    try:
        options, petsc = parser.parse(words)
    except (qbhpc.InputError, Finished) as outcome:
        assert str(outcome)
    else:
        assert set(petsc) <= set(words)
        assert getattr(options, "time_limit", None) is None or 0 < options.time_limit < float("inf")


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        (["--memory", "1.5G"], "memory", 3 * 2**29),
        (["--memory", "500 MB"], "memory", 500 * 2**20),
        (["--time-limit", "1-02:03:04"], "time_limit", 93784),
        (["--shift", "-1e-3", "-ksp_monitor"], "shift", -1e-3),
    ],
)
def test_values_are_read_as_people_write_them(words, name, value):
    assert getattr(PARSER.parse(words)[0], name) == value


PIECES = [*"0159:.-+ eijKGB_", "00", "59", "1e999", "nan", "inf", "9" * 400, "²", "٣"]


@settings(max_examples=200)
@given(
    st.sampled_from(["--time-limit", "--checkpoint-interval", "--memory", "--input-range", "--points", "--steady"]),
    st.lists(st.sampled_from(PIECES), max_size=6).map("".join),
)
def test_any_time_size_range_or_point_gives_a_value_or_a_clear_error(flag, text):
    try:
        options = PARSER.parse(["system.mat", flag, text])[0]
    except qbhpc.InputError as error:
        assert "--help" in str(error)
    else:
        assert getattr(options, flag[2:].replace("-", "_")) is not None
        assert all(
            0 < time < float("inf") for time in (options.time_limit, options.checkpoint_interval) if time is not None
        )
        assert options.memory is None or options.memory >= 0
