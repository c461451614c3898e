"""Every checker passes its solution and fails typical wrong answers."""

import numpy as np
import pytest

import pulsebook as pb
from pulsebook import course
from pulsebook.course._checking import all_exercises, solution_source

every_exercise = pytest.mark.parametrize("name", sorted(all_exercises()))


def verdict(name, function, capsys, rng=0):
    def attempt(*arguments):
        return function(*arguments)

    attempt.__name__ = name
    course.check(attempt, rng=rng)
    return capsys.readouterr().out


@every_exercise
def test_the_shown_solution_passes_when_pasted_into_a_notebook(name, capsys):
    source = solution_source(all_exercises()[name])
    assert source in course.solution(name).data
    assert len(course.hint(name).data) > 20
    notebook = {"np": np, "pb": pb}
    exec(source, notebook)
    assert verdict(name, notebook[name], capsys).startswith("Correct")


@every_exercise
def test_typical_mistakes_fail_with_their_advice(name, capsys):
    mistakes = all_exercises()[name].mistakes
    assert len(mistakes) >= 2
    for advice, mistake in mistakes.items():
        said = [verdict(name, mistake, capsys, seed) for seed in range(3)]
        assert all(text.startswith("Not yet") for text in said)
        assert any(advice in text for text in said)


@every_exercise
def test_unfinished_attempts_are_reported_not_raised(name, capsys):
    def untouched(*_):
        raise NotImplementedError

    assert verdict(name, untouched, capsys).startswith("Not attempted")
    assert "return" in verdict(name, lambda *_: None, capsys)
    assert "ZeroDivisionError" in verdict(name, lambda *_: 1 / 0, capsys)
    for nonsense in (0, "text", np.nan, [], (1, 2, 3, 4), np.ones((2, 2, 2)), {}):
        assert verdict(name, lambda *_, answer=nonsense: answer, capsys).startswith("Not yet")


def test_an_unknown_name_is_explained():
    with pytest.raises(ValueError, match="no exercise called 'len'"):
        course.check(len)
