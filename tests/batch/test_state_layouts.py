"""A saved state resumes only into the same layout, so a change to one needs a migration."""

import json
from pathlib import Path

import jax
import pytest
from solvers import ENTRIES
from test_contract import SHIFTS, problem_for

from globopt_jax._api.minimize import check_key, make_job
from globopt_jax._api.watched import first_state
from globopt_jax._engine.storage.states import outline

RELEASED = Path(__file__).parent / "samples" / "states-1.json"


def layout(entry):
    job = make_job(problem_for(entry), entry.solver, (SHIFTS[0],), None, check_key(None), 99, None)
    state = first_state.eval_shape(job, serial=True)
    body = state.method, state.progress
    arrays = (f"{a.dtype}{list(a.shape)}" for a in jax.tree.leaves(body))
    return {"outline": outline(body), "arrays": " ".join(arrays)}


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_the_layout_is_the_released_one(entry):
    found = layout(entry)
    assert json.loads(RELEASED.read_text()).get(entry.name) == found, json.dumps(found)
