import secrets

import pytest

from tests.cluster.server import soak


@pytest.fixture(autouse=True)
def full_disks(expect_warning):
    expect_warning("disk is full|No space left", required=False)


@pytest.mark.parametrize("seed", [100, 103, 109, 1020])
def test_no_acknowledged_record_is_lost_and_replicas_agree(seed):
    soak.run(seed)


def test_a_seed_always_runs_the_same_way():
    assert soak.run(113) == soak.run(113)


@pytest.mark.soak
@pytest.mark.parametrize("lot", range(10))
def test_new_seeds(lot):
    for _ in range(20):
        soak.run(secrets.randbits(32))
