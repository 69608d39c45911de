"""Which posts to withhold, by the labels that their authors and Bluesky's moderators give."""

import time
from collections import OrderedDict
from collections.abc import Collection, Iterable
from contextlib import suppress

import msgspec

from pipeline.connectors.files.platforms.bluesky_records import PROFILE, SIGNED_IN_ONLY
from pipeline.schema.messages import epoch_seconds

_MOST_REMEMBERED = 200_000
_TRUSTED_FOR = 86400.0  # Seconds for which an account's label counts without being seen again.


class Label(msgspec.Struct, gc=False):
    """A label, as the AppView lists it on a post or on an account."""

    val: str = ""
    src: str = ""
    uri: str = ""
    neg: bool | None = False
    """This takes back the same label from the same source."""
    exp: str | None = None

    @property
    def has_expired(self) -> bool:
        with suppress(ValueError):
            return (end := epoch_seconds("exp", self.exp)) is not None and end < time.time()
        return False


class Moderation:
    """What the feed and the look-ups have shown of labels."""

    def __init__(self, withhold: Collection[str] = ()) -> None:
        self.withhold = withhold
        self.unsent: dict[str, str] = {}
        """The label of each post that the workers must still be told to withhold."""
        self.count = 0
        """This many posts have been withheld."""
        self._posts: OrderedDict[str, None] = OrderedDict()
        self._accounts: OrderedDict[str, tuple[str, float]] = OrderedDict()

    def first(self, labels: Iterable[Label]) -> str | None:
        """Return the first of these labels that is in force and is one to withhold for."""
        latest = {(one.src, one.uri, one.val): one for one in labels if one.val in self.withhold}
        return next((one.val for one in latest.values() if not (one.neg or one.has_expired)), None)

    def note_profile(self, account: str, labels: Iterable[Label]) -> None:
        """Take an account's labels. Those on its profile are about its pictures, except one."""
        own = (one for one in labels if f"/{PROFILE}/" not in one.uri or one.val == SIGNED_IN_ONLY)
        self._note_account(account, self.first(own))

    def note_choice(self, account: str, signed_in_only: bool) -> None:
        """Take what an account's new profile says of who may see it."""
        if self.of_account(account) in (None, SIGNED_IN_ONLY):
            self._note_account(account, SIGNED_IN_ONLY if signed_in_only else None)

    def of_account(self, account: str) -> str | None:
        label, until = self._accounts.get(account, (None, 0.0))
        return label if time.monotonic() < until else None

    def note_post(self, uri: str, label: str, tell: bool = True) -> None:
        """Withhold a post. There is no need to `tell` the workers if its own event says so."""
        if uri not in self._posts:
            self._posts[uri], self.count = None, self.count + 1
            if len(self._posts) > _MOST_REMEMBERED:
                self._posts.popitem(last=False)
        if tell:  # Even if it was known, as a worker forgets a post that is reposted late.
            self.unsent[uri] = label

    def withholds(self, uri: str) -> bool:
        return uri in self._posts

    def _note_account(self, account: str, label: str | None) -> None:
        self._accounts.pop(account, None)
        if label is not None:
            self._accounts[account] = label, time.monotonic() + _TRUSTED_FOR
            if len(self._accounts) > _MOST_REMEMBERED:
                self._accounts.popitem(last=False)
