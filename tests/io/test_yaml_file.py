import codecs

import pytest

from torchgp.errors import InputError
from torchgp.io.yaml_file import dump_yaml, parse_yaml, read_yaml

TEXT = "name: café\ndata:\n  rate: 1e-3\n  country: no\n"
VALUES = {"name": "café", "data": {"rate": 0.001, "country": "no"}}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(" ", "\xa0").encode(),
        f"```yaml\n{TEXT}```\n".encode(),
        dump_yaml(VALUES).encode(),
    ],
)
def test_same_as_clean(tmp_path, content):
    (tmp_path / "a.yaml").write_bytes(content)
    assert read_yaml(tmp_path / "a.yaml") == VALUES


def chain_of_aliases(count, copies):
    return "a0: &a0 [1]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * copies)}]\n" for i in range(1, count))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n\tb: 1", "line 2.*tabs"),
        ("a: 1\na: 2", "line 2.*duplicate key"),
        ("a: [1", "not valid YAML"),
        ("a: 2024-13-45", "not valid YAML"),
        ("a: !!python/name:math.pi", "line 1.*python/name"),
        ("a: &a [*a]", "refers to itself"),
        ("[" * 5_000, "limit is 64 levels"),
        (chain_of_aliases(100, 1), "limit is 64 levels"),
        (chain_of_aliases(12, 9), "limit is 50,000"),
    ],
    ids=range(9),
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "a.yaml")


def test_ordinary_aliases_and_merges_work():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "")["b"] == {"x": 1, "y": 2}


def test_size_limit(tmp_path):
    (tmp_path / "a.yaml").write_text("# padding\n" * 100_001)
    with pytest.raises(InputError, match="limit is 1,000,000 characters"):
        read_yaml(tmp_path / "a.yaml")
