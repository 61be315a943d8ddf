"""One entry for each parser. It sets up in a folder, and returns a function that tries one damaged input.

That function is given a seeded `random.Random`. It writes its input to the file `folder / "input"`, where a
failure can be looked at, and may raise only InputError.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from functools import partial

import numpy as np
from scipy import sparse

import sketchless
from sketchless.ingest.columns.encoder import Encoder
from sketchless.ingest.columns.settle import settle
from sketchless.ingest.readers import quoting
from sketchless.ingest.readers.files import find_file
from sketchless.ingest.readers.parts import Part, survey
from sketchless.options.reading import ReadOptions
from tests.fuzz.mutation import TOKENS, damaged_bytes
from tests.fuzz.stored import TABLE, manifests, models, releases, runs

DIALECTS = [
    TABLE.encode(),
    TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
    ("sep=|\n" + TABLE.replace(",", "|")).encode(),
    ("# a comment\nSales, 2024\n\n" + TABLE.replace(",", "\t")).encode("utf-16"),
    ("# " + TABLE.replace(",", "  ")).encode(),
    TABLE.replace("\n", ",\r").replace("u", "é").encode("cp1252"),
    b",g,y\n0,2020-01-01 10:00:00+01:00,1\n1,2020-01-02T00:00:00.0Z,NA\n2,0117,1'000\n",
    b"y\n1\n\n2\n",
]
QUOTED = [
    b'"a","g","y"\n' + b'1,"u,\n""v""",2\n "3", "w" ,"4"\r\n5,x"y,6\n7,"",8\n' * 4,
    b"a g y\n" + b'1  "u v"\t2\n3 "w\n" 4\n' * 4,
    b"a;g;y\n" + b'"1,5";"u;\r\nv";2\n3;w;4\n' * 4,
]
LIBSVM = [
    b"1 1:0.5 3:2\n-1 2:1e-3\n+1\n0 1:1 2:2 3:3\n" * 3,
    b"# a comment\r\n2.5 qid:7 0:1 4:-2 # another\r\n\r\n1\tqid:8 4:1 2:nan\r\n" * 3,
]
FORMULAS = [
    b"y ~ a * g + log1p(a) - 1",
    b"sqrt(y) ~ (a + `b c` + g)^2 - a:g",
    b"y ~ bs(a, df=4, degree=2):g + scale(exp(-a / 2))",
    b"I(y > 2) ~ C(month(d)) + hour(d) + g / C(`b c`)",
    b"y + a ~ 0 + bs(`b c`, knots=[0, 1.5]) + I((`b c` ** 2 - 1) * -3)",
    b"y ~ a + offset(`b c`) | g",
]
TEXT_OPTIONS = [{}] * 6 + [
    {"header": False},
    {"categorical": ("g",)},
    {"features": ("g",), "missing_values": ("-1", "")},
    {"delimiter": "space"},
    {"decimal": "comma"},
    {"skip_lines": 1},
    {"text_encoding": "cp1252"},
    {"missing": "error"},
]


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def read(data, folder, rng, target, options):
    """As sharding, predicting or a private release does, in one range of bytes or two."""
    if rng.random() < 0.1:
        data = rng.choice([partial(gzip.compress, mtime=0), bz2.compress, lzma.compress, zipped])(data)
        data = damaged_bytes(data, rng) if rng.random() < 0.5 else data
    (folder / "input").write_bytes(data)
    file, kinds = find_file(folder / "input"), rng.choice(["found"] * 4 + ["given", "blind"])
    options = ReadOptions(**options)
    layout, shared, _ = survey(file.url, [file], {}, target if options.header else "x0", options, kinds)
    cut = rng.choice([file.size, rng.randint(1, max(1, file.size))])
    encoder = Encoder(layout, options.missing)
    for start, stop in [(0, cut), (cut, file.size)][: 1 + (cut < file.size)]:
        for batch in Part(file, start, stop, shared).batches(layout):
            encoder.encode(batch)
    settle(encoder.summary(), layout)


def dialects(folder):
    return lambda rng: read(
        damaged_bytes(rng.choice(DIALECTS), rng), folder, rng, "y", rng.choice(TEXT_OPTIONS)
    )


def quotes(folder):
    def attempt(rng):
        data = damaged_bytes(rng.choice(QUOTED), rng, [b'"', b'""', b' "', b"\n", b"\r", b",", b";", b" "])
        (folder / "input").write_bytes(data)
        for delimiter in ",; ":
            assert 0 <= quoting.first_record_start(data, delimiter) <= len(data)
            end = quoting.last_record_end(data, delimiter)
            assert end == 0 or data[end - 1] in b"\r\n"
            list(quoting.records(quoting.unpad(data, delimiter).decode(errors="replace"), delimiter))
        read(data, folder, rng, "y", rng.choice(TEXT_OPTIONS))

    return attempt


def libsvm(folder):
    choices = [{}, {}, {"features": ("x0", "x1", "x2")}, {"categorical": ("label",)}]
    return lambda rng: read(damaged_bytes(rng.choice(LIBSVM), rng), folder, rng, None, rng.choice(choices))


def formulas(folder):
    table = {
        "a": np.arange(12.0),
        "b c": np.arange(12) % 5 - 1,
        "g": list("uvw" * 4),
        "d": [f"2024-{month:02}-13 0{month % 3}:00" for month in range(1, 13)],
        "y": np.arange(12) ** 2 % 7,
    }
    pieces = [
        piece.encode() for piece in [*"~|+-*/:^()[],=`.01 adgy", "I(", "C(", "bs(", "log(", "1e99", "df="]
    ]

    def attempt(rng):
        (folder / "input").write_bytes(text := damaged_bytes(rng.choice(FORMULAS), rng, pieces))
        model = sketchless.solve(table, formula=text.decode(errors="replace"), l2=1, seed=0)
        sketchless.Solution.from_document(model.document()).predict(table)

    return attempt


def arrays(folder):
    cells, originals = np.arange(36.0).reshape(12, 3) ** 2 % 7, []
    for array in cells, np.asfortranarray(cells, ">f4"), np.rec.fromarrays(cells.T, names="a,b,x0"):
        np.save(saved := io.BytesIO(), array)
        originals.append(saved.getvalue())
    for kind, packed in (sparse.csr_array, False), (sparse.coo_array, True):
        sparse.save_npz(saved := io.BytesIO(), kind(cells), packed)
        originals.append(saved.getvalue())
    pieces = [
        *TOKENS,
        *(text.encode() for text in ("(", ")", "[", "'<U1'", "'O'", "'V0'", "'M8'", "0", "True")),
    ]

    def attempt(rng):
        data = rng.choice(originals)
        path = folder / ("a.npz" if data.startswith(b"PK") else "a.npy")
        if rng.random() < 0.7:  # an archive, or a header, that keeps its length gets further
            at, piece = rng.randrange(len(data) if path.suffix == ".npz" else 100), rng.choice(pieces)[:8]
            data = data[:at] + piece + data[at + len(piece) :]
        else:
            data = damaged_bytes(data, rng, pieces)
        (folder / "input").write_bytes(data)
        path.write_bytes(data)
        sketchless.solve(path, np.arange(12.0), l2=1, method="exact", work=str(folder / "work"))

    return attempt


PARSERS = {
    parser.__name__: parser
    for parser in (dialects, quotes, libsvm, formulas, arrays, manifests, models, releases, runs)
}
