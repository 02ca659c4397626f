"""Drawn intersections, held to their optimality conditions. The benchmark draws 200,000."""

import pytest

from known import intersections

# Each of these once showed a fault of its own.
TELLING = [
    305,
    612,
    1398,
    3092,
    7336,
    9372,
    18397,
    21332,
    21560,
    21810,
    26019,
    29291,
    36287,
    37711,
    52600,
]


@pytest.mark.parametrize(
    "seeds", [range(1500), range(1500, 3000), TELLING], ids=["a", "b", "telling"]
)
def test_no_answer_is_wrong_or_wrongly_refused(seeds):
    verdicts = {seed: intersections.verdict(seed) for seed in seeds}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict != "right"} == {}


def test_the_judge_notices_an_answer_that_is_a_little_off(monkeypatch):
    project = intersections.Draw.project
    monkeypatch.setattr(intersections.Draw, "project", lambda case: project(case) + case.units / 99)
    answered = [s for s in range(200) if not intersections.draw(s).clashes]
    assert sum(intersections.verdict(seed) == "right" for seed in answered) <= len(answered) / 20
