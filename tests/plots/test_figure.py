import pytest

import drpinn_fast as dr
from released_work import decay


@pytest.mark.parametrize(
    ("name", "start"),
    [("plain", b"\x89PNG"), ("dot.", b"\x89PNG"), (".hidden", b"\x89PNG"), ("a.PDF", b"%PDF")],
)
def test_a_picture_goes_to_the_very_path_given(name, start, tmp_path):
    dr.solve(decay()).plot(str(tmp_path / "v1.2" / name))
    (written,) = (tmp_path / "v1.2").iterdir()
    assert written.name == name
    assert written.read_bytes().startswith(start)


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'txt' is not supported"):
        dr.solve(decay()).plot(tmp_path / "picture.txt")
    assert not list(tmp_path.iterdir())
