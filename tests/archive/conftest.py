import pytest

from tests.support.s3 import running_s3


@pytest.fixture
def s3(tmp_path):
    with running_s3(tmp_path / "s3") as served:
        yield served
