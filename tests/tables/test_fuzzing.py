"""Any input gives a result or an `InputError`. A runaway pattern would show as a test that never ends."""

import contextlib
import random

import pytest

from tests.tables.test_text_tables import SAME
from torchgp.cli.inspection import show_table
from torchgp.errors import InputError
from torchgp.io.spec import from_spec
from torchgp.tables.cells.column import CellError, ColumnReader
from torchgp.tables.inference import Needs, read_training_table
from torchgp.tables.opening import open_table
from torchgp.tables.options import TableOptions
from torchgp.tables.typed import read_test_table

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.errors.TorchGPWarning")

_MARKS = (
    """, ; | " ' # % $ € ( ) - + . : / 0 1 9 e E x y NA nan inf true 1e999 -999 2024-01-31 01/02/03 20231101 08:10"""
)
_WORDS = """Matern Periodic Linear Warped MLP Sum Additive Polynomial Categorical RationalQuadratic
    ( ( ) ) [ ] { } , , = = + * ** - / : . 0 1 2.5 -1 1e999 1e-320 99999999999999999999
    nu lengthscale columns kernel kernels degree fixed bounds priors type rank hidden x 'a' None true lambda"""
PIECES = [*_MARKS.split(), *"\n\n\r\t \0\xa0²٣", "Total", "sep=", "Mai 2024", "2024-W60", "9" * 30, "{}"]
WORDS = _WORDS.split()
EXPRESSIONS = [
    "Matern ( nu = 2.5 , lengthscale = [ 1 , 2.5 ] ) * Periodic + Linear ** 2",
    "Warped ( kernel = Matern , warp = MLP ( hidden = 2 ) , columns = [ 0 , x ] )",
    "Polynomial ( degree = 2 , fixed = [ variance ] , bounds = { variance : [ 1 / 2 , 2.5 ] } )",
]


def mutated(pieces, alphabet, chance):
    pieces = list(pieces)
    for _ in range(chance.randint(1, 5)):
        first = chance.randrange(len(pieces) + 1)
        pieces[first : first + chance.choice([0, 1, 1, 4])] = chance.choices(alphabet, k=chance.choice([0, 1, 1, 3]))
    return pieces


def table_bytes(chance):
    if chance.random() < 0.4:
        rows, width = range(chance.randint(1, 7)), chance.randint(1, 3)
        cells = [[chance.choices(PIECES, k=chance.choice([1, 1, 2])) for _ in range(2)] for _ in range(width)]
        return "\n".join(",".join("".join(chance.choice(own)) for own in cells) for _ in rows).encode()
    content = chance.choice(list(SAME.values()))
    if isinstance(content, bytes):
        return bytes(mutated(content, range(256), chance))
    return "".join(mutated(content, PIECES, chance)).encode()


@pytest.mark.parametrize("seed", range(2))
def test_tables(seed, tmp_path, count=400):
    chance, path, schema, read = random.Random(seed), tmp_path / "table", None, 0
    for _ in range(count):
        path.write_bytes(table_bytes(chance))
        options = TableOptions(**chance.choice([{}, {}, {"decimal": ","}, {"header": False}, {"missing": ("-999",)}]))
        with contextlib.suppress(InputError):
            show_table(open_table(path, options), as_json=False)
        with contextlib.suppress(InputError):
            schema and read_test_table(open_table(path, options), schema, allow_unseen=True)
        with contextlib.suppress(InputError):
            rows = read_training_table(open_table(path, options, ["y"]), ["-1"], needs=Needs(raw=chance.random() < 0.2))
            schema = rows.schema
            read += len(rows.x) == len(rows.y) > 0
    assert 0.05 * count < read < 0.9 * count


@pytest.mark.parametrize("piece", ["1", "1,", "1 ", "1.", "$", "(", "a", "1:", " ", '" '])
def test_very_long_cells(piece):
    cells, reader = [piece * 50_000 + "!"], ColumnReader("x")
    assert reader.kind(cells) == "words"
    for read in (reader.numbers, reader.dates, reader.times):
        with pytest.raises(CellError):
            read(cells)


@pytest.mark.parametrize("seed", range(2))
def test_expressions(seed, count=1500):
    chance, built = random.Random(seed), 0
    for _ in range(count):
        with contextlib.suppress(InputError):
            words = chance.choice(EXPRESSIONS).split()
            if chance.random() < 0.6:  # One word for another of its kind, which usually still parses.
                place = chance.choice([place for place, word in enumerate(words) if word[0].isalnum()])
                words[place] = chance.choice([word for word in WORDS if word[-1].isalnum()] + ["[]", "{}", "[[1]]"])
            else:
                words = mutated(words, WORDS, chance)
            built += from_spec(" ".join(words), "kernel", path="kernel") is not None
    assert 0 < built < count
