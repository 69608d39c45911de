"""What Jetstream leaves out: follower counts, handles, labels, and the post that a repost names."""

import re
from collections import OrderedDict

import msgspec

from pipeline.connectors.files.platforms.bluesky_records import POST, post_of, self_label
from pipeline.connectors.files.platforms.jetstream import leniently
from pipeline.connectors.live.bluesky.appview import DID, Lookup
from pipeline.connectors.live.bluesky.labels import Label, Moderation
from pipeline.schema.event_fields import EVENT_FIELDS, MAX_COUNT, Event
from pipeline.schema.posts import ROOT_FIELDS, Post

_LABELS_LAST = 5.0  # Seconds after which a post's labels are worth another look.


class Profile(msgspec.Struct, rename="camel", gc=False):
    did: str
    followers_count: float | None = None
    handle: object = None
    labels: tuple[Label, ...] | None = None

    @property
    def name(self) -> str | None:
        known = isinstance(self.handle, str) and self.handle != "handle.invalid"
        return str(self.handle)[: EVENT_FIELDS["author"].most] if known else None


class _ProfilesReply(msgspec.Struct):
    profiles: list[Profile]


class PostView(msgspec.Struct, rename="camel", gc=False):
    uri: str
    author: Profile
    record: msgspec.Raw = msgspec.Raw(b"null")
    labels: tuple[Label, ...] | None = None
    like_count: float | None = None
    reply_count: float | None = None
    quote_count: float | None = None


class _PostsReply(msgspec.Struct):
    posts: list[PostView]


_decode_profiles = msgspec.json.Decoder(_ProfilesReply).decode
_decode_posts = msgspec.json.Decoder(_PostsReply).decode


def read_views(body: bytes, moderation: Moderation) -> dict[str, PostView]:
    """Return the posts in a reply of getPosts by URI, and tell `moderation` their labels."""
    views = leniently(_decode_posts, body).posts
    for view in views:
        moderation.note_profile(view.author.did, view.author.labels or ())
        if label := (
            moderation.first(view.labels or ())
            or self_label(view.record, moderation.withhold)
            or moderation.of_account(view.author.did)
        ):
            moderation.note_post(view.uri, label)
    return {view.uri: view for view in views}


class ProfileLookup(Lookup[Profile]):
    """The look-up of accounts' follower counts, handles and labels."""

    what, method, parameter = "follower counts", "app.bsky.actor.getProfiles", "actors"
    sound, most_cached = re.compile(DID), 200_000

    def __init__(self, moderation: Moderation | None = None) -> None:
        super().__init__()
        self._moderation = moderation or Moderation()

    def parse(self, body: bytes) -> dict[str, Profile]:
        profiles = _decode_profiles(body).profiles
        for profile in profiles:
            self._moderation.note_profile(profile.did, profile.labels or ())
            profile.labels = None
        return {profile.did: profile for profile in profiles}

    def complete(self, event: Event, account: str) -> None:
        if (profile := self.answer(account)) is not None:
            if (count := profile.followers_count) is not None and 0 <= count <= MAX_COUNT:
                event.followers = count
            if not (event.withheld_for or self._moderation.of_account(account)):
                event.author = profile.name or event.author


class PostLookup(Lookup[Post]):
    """The look-up of each reposted post. Even one that was seen lacks its handle and its labels."""

    what, method, parameter = "posts", "app.bsky.feed.getPosts", "uris"
    sound = re.compile(rf"at://{DID}/{re.escape(POST)}/[a-zA-Z0-9_~:-][a-zA-Z0-9._~:-]*")
    most_cached, patience = 100_000, 1.0

    def __init__(self, moderation: Moderation | None = None, forecast_at: int = 4) -> None:
        """A post may get its first forecast with the repost numbered `forecast_at`."""
        super().__init__()
        self._moderation, self._forecast_at = moderation or Moderation(), forecast_at
        self._reposts: OrderedDict[str, int] = OrderedDict()

    def parse(self, body: bytes) -> dict[str, Post]:
        views = read_views(body, self._moderation).values()
        return {
            one.uri: post_of(one.uri, one.record, (), one.author.name) or Post() for one in views
        }

    def note_repost(self, uri: str) -> bool:
        """Want a reposted post. Say whether the repost may raise an alert, so needs its labels."""
        count = self._reposts[uri] = self._reposts.pop(uri, 0) + 1
        if len(self._reposts) > self.most_cached:
            self._reposts.popitem(last=False)
        if not self._moderation.withhold:
            self.want(uri)
            return False
        if count == self._forecast_at - 1:  # Moderators may have seen it since its first repost.
            self.doubt(uri, _LABELS_LAST)
        self.want(uri)
        return count >= self._forecast_at

    def complete(self, event: Event) -> None:
        """Put the post, once it is known, on its next repost."""
        if not event.original and (post := self.answer(uri := str(event.cascade_id))) is not None:
            if not self._moderation.withholds(uri):
                for name, value in zip(ROOT_FIELDS, msgspec.structs.astuple(post), strict=True):
                    setattr(event, name, value)
            self.forget(uri)
