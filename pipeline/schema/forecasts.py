"""A page of predictions in columns, which is how they travel from one stage to the next."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import Self

import msgspec
import numpy as np
from msgspec.inspect import DictType, FloatType
from numpy.typing import NDArray

from hawkes_core.internal import Floats
from pipeline.schema import json_rows
from pipeline.schema.records import FLAGS, KINDS, SCHEMA, Prediction, Reactions, declared
from pipeline.schema.streams import EVENTS, stream_name

LABELS = np.dtype(
    [
        ("id", ">u8", 2),
        ("key", "<i8"),  # A hash of the cascade's id.
        ("kind", "u1"),  # An index into KINDS.
        ("flags", "<u2"),  # One bit for each of FLAGS.
        ("shows_post", "?"),
        ("one_account", "?"),
    ]
)
_FIELDS = declared(Prediction)
_KINDS = [json_rows.values([kind]) for kind in KINDS]
_FLAGS = [
    json_rows.values([[name for bit, name in enumerate(FLAGS) if code >> bit & 1]])
    for code in range(1 << len(FLAGS))
]
_decode = msgspec.json.Decoder(Prediction).decode_lines


class Particulars(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """The fields of a prediction that those of plain events do without."""

    platform: str | None = None
    polled_at: float | None = None
    reactions: Reactions | None = None
    features: dict[str, float] | None = None


Particular = tuple[str, Particulars] | None
"""A row's own model and its particulars, if it has any."""
_OPTIONAL = ("post", "one_account", *Particulars.__struct_fields__)


class PackedForecasts(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """Forecasts as MessagePack holds them, with each distinct post written once."""

    model: str
    names: tuple[str, ...]
    numbers: bytes
    labels: bytes
    cascade_ids: list[bytes]
    posts: list[bytes | None]
    post_of_row: bytes
    notes: dict[int, bytes] = {}
    particulars: list[Particular] = []


@dataclass(frozen=True, slots=True)
class Forecasts:
    """Predictions. All but `model`, `names` and `notes` have an entry for each."""

    model: str
    """The model of the rows that have no `particulars`."""
    names: tuple[str, ...]
    """The name of each column of `numbers`, such as `age` or `p_pass.1000`. A column that is no
    field of a prediction is for the stages alone."""
    numbers: Floats
    labels: np.ndarray
    cascade_ids: Sequence[bytes]
    posts: Sequence[bytes | None]
    """Each cascade's post as JSON, even where the prediction does not show it."""
    notes: dict[int, bytes] = field(default_factory=dict)
    """Values too long for a column, each under the digest that the column holds in its place."""
    particulars: Sequence[Particular] = ()
    """This is empty if no row has any."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.names, self.numbers.T, strict=True))

    @property
    def times(self) -> Floats:
        return self.numbers[:, self.names.index("time")] if len(self) else np.zeros(0)

    @property
    def keys(self) -> NDArray[np.int64]:
        return self.labels["key"]

    @property
    def shape(self) -> tuple[str, tuple[str, ...]]:
        """Pages of the same shape can be joined."""
        return self.model, self.names

    @property
    def final(self) -> NDArray[np.bool_]:
        return np.asarray(self.labels["kind"] == KINDS.index("final"))

    def platforms(self) -> Iterator[str | None]:
        """Yield each row's platform for the rules, to which Bluesky's own ids name one too."""
        for name, one in zip(self.cascade_ids, self.particulars or repeat(None), strict=False):
            yield "bluesky" if name.startswith(b"at://") else one[1].platform if one else None

    def streams(self, rows: NDArray[np.intp]) -> list[str]:
        """Return the stream of each of these rows."""
        if not self.particulars:
            return [EVENTS] * len(rows)
        own = (self.particulars[row] for row in rows.tolist())
        return [
            stream_name(one[1].platform, one[1].polled_at is not None) if one else EVENTS
            for one in own
        ]

    def with_columns(self, more: Mapping[str, np.ndarray]) -> Self:
        numbers = np.column_stack([self.numbers, *more.values()])
        return replace(self, names=(*self.names, *more), numbers=numbers)

    def select(self, rows: NDArray[np.intp]) -> "Forecasts":
        """Return the given rows, in the given order."""
        listed = rows.tolist()
        ids, posts = [self.cascade_ids[n] for n in listed], [self.posts[n] for n in listed]
        own = [self.particulars[n] for n in listed] if self.particulars else ()
        arrays = self.numbers.take(rows, axis=0), self.labels.take(rows)
        return Forecasts(*self.shape, *arrays, ids, posts, self.notes, own)

    @staticmethod
    def join(pages: Sequence["Forecasts"]) -> "Forecasts":
        """Return one page with the rows of several that have the same shape."""
        if len(pages) == 1:
            return pages[0]
        own = (page.particulars or [None] * len(page) for page in pages)
        return Forecasts(
            *pages[0].shape,
            np.concatenate([page.numbers for page in pages]),
            np.concatenate([page.labels for page in pages], dtype=LABELS),
            list(chain.from_iterable(page.cascade_ids for page in pages)),
            list(chain.from_iterable(page.posts for page in pages)),
            {key: note for page in pages for key, note in page.notes.items()},
            list(chain.from_iterable(own)) if any(page.particulars for page in pages) else (),
        )

    def pack(self) -> PackedForecasts:
        places = {post: place for place, post in enumerate(dict.fromkeys(self.posts))}
        rows = np.fromiter(map(places.__getitem__, self.posts), "<i4", len(self))
        arrays = (self.numbers.tobytes(), self.labels.tobytes())
        posts, rest = (list(places), rows.tobytes()), (self.notes, list(self.particulars))
        return PackedForecasts(*self.shape, *arrays, list(self.cascade_ids), *posts, *rest)

    @staticmethod
    def unpack(packed: PackedForecasts) -> "Forecasts":
        labels = np.frombuffer(packed.labels, LABELS)
        numbers = np.frombuffer(packed.numbers).reshape(len(labels), len(packed.names))
        posts = [packed.posts[n] for n in np.frombuffer(packed.post_of_row, "<i4").tolist()]
        rest = packed.cascade_ids, posts, packed.notes, packed.particulars
        return Forecasts(packed.model, packed.names, numbers, labels, *rest)

    def records(self) -> list[Prediction]:
        return _decode(self.lines())

    def lines(self) -> bytes:
        """Return the predictions as JSON Lines."""
        if not len(self):
            return b""
        labels, columns = self.labels, self.columns
        digits = labels["id"].tobytes().hex("\n", 16).replace("\n", '"\n"')
        spelled: dict[str, json_rows.Value] = {
            "schema": str(SCHEMA),
            "id": f'"{digits}"\n'.encode(),
            "kind": b"".join(map(_KINDS.__getitem__, labels["kind"].tolist())),
            "cascade_id": json_rows.values(list(map(bytes.decode, self.cascade_ids))),
            "observed": json_rows.values(columns["observed"].astype(np.int64).tolist()),
            "model": msgspec.json.encode(self.model).decode(),
            "flags": b"".join(map(_FLAGS.__getitem__, labels["flags"].tolist())),
        }
        if self.particulars:
            models = [one[0] if one else self.model for one in self.particulars]
            spelled["model"] = json_rows.values(models)
        fields: dict[str, json_rows.Value] = {}
        for name, declaration in _FIELDS.items():
            if isinstance(declaration.type, FloatType):
                fields[name] = columns[name]
            elif isinstance(declaration.type, DictType):
                parts = (column.partition(".") for column in columns)
                fields[name] = {key: columns[f"{name}.{key}"] for of, _, key in parts if of == name}
            elif name not in _OPTIONAL:  # These are left out where they say nothing.
                fields[name] = spelled[name]
        shown = zip(self.posts, labels["shows_post"].tolist(), strict=True)
        endings = [b',"post":%b\n' % post if post and shows else b"\n" for post, shows in shown]
        for row in np.flatnonzero(labels["one_account"]).tolist():
            endings[row] = endings[row][:-1] + b',"one_account":true\n'
        for row, one in enumerate(self.particulars):
            if one:
                endings[row] = b"%b,%b\n" % (endings[row][:-1], msgspec.json.encode(one[1])[1:-1])
        return json_rows.objects(fields, b"".join(endings), len(self))


NO_FORECASTS = Forecasts("", (), np.zeros((0, 0)), np.zeros(0, LABELS), [], [])
