"""The rule for names in commands."""

import pytest

from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.spellings import Spellings

ROUTERS = Spellings(
    {
        "kansas-city": "Kansas City",
        "sao-paulo": "São Paulo",
        "london": "London",
        "london-2": "London",
        "r1": "Core",
        "r2": "core",
        "R3": "r1",
        "Twin": None,
        "TWIN": None,
        "new_york": None,
    }
)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Kansas City", "kansas-city"),
        ("KANSAS_CITY", "kansas-city"),
        ("Sa\u0303o Paulo", "sao-paulo"),
        ("sao paulo", "sao-paulo"),
        ("New York", "new_york"),
        ("London", "london"),
        ("R1", "r1"),
        ("r3", "R3"),
        ("TWIN", "TWIN"),
    ],
)
def test_a_name_comes_before_a_label(text, name):
    assert ROUTERS.get(text) == name


@pytest.mark.parametrize(
    ("text", "cure"),
    [("core", "'r1' or 'r2'"), ("twin", "'TWIN' or 'Twin'"), ("londn", "'london'"), ("", "; look")],
)
def test_nothing_is_guessed(text, cure):
    with pytest.raises(FcpError, match=f"^no router .*{cure}"):
        ROUTERS.find(text, "no router", "; look")
