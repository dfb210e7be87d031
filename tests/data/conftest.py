import pytest
import torch

from fdiv_ot.data import load_points


@pytest.fixture
def load_bytes(tmp_path):
    def load(name, content, n=None, **options):
        (tmp_path / name).write_bytes(content)
        return load_points(tmp_path / name, n, **{"dtype": torch.float64, **options}).numpy()

    return load
