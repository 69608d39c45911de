"""Every setting, declared once, with the groups in which the commands take them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from typing import Any, Literal

from pipeline.errors import UserError
from pipeline.rules.limits import check_rules
from pipeline.rules.parsing import DEFAULT_RULES, STARTER_RULE, Rule, parse_rules
from pipeline.schema.durations import name_duration, parse_duration
from pipeline.schema.streams import PLATFORMS
from pipeline.settings import parsers
from pipeline.settings.engine_config import EngineConfig
from pipeline.settings.receivers import KINDS

BLUESKY_LABELS = (
    *("!hide", "!takedown", "!warn", "!no-unauthenticated"),
    *("porn", "sexual", "sexual-figurative", "nudity", "graphic-media", "gore"),
    *("self-harm", "sensitive"),
)


def _setting(default: str, parse: Callable[[str], Any], help: str, secret: bool = False) -> Any:
    metadata = {"default": default, "parse": parse, "help": help}
    return field(default=parse(default), metadata=metadata, repr=not secret)


def _cursor(platform: str) -> Any:
    help = f"File that says where to resume, or none. Default: PREFIX.{platform}-cursor.json."
    return _setting("", parsers.file_path, help)


@dataclass(frozen=True)
class Settings:
    """All settings. The field `a_b` is the flag `--a-b`, the key `a_b` and `HAWKES_A_B`."""

    kafka: str = _setting(
        "127.0.0.1:9092", parsers.brokers, "Kafka brokers, as HOST:PORT[,HOST:PORT...]."
    )
    redis: str = _setting("redis://127.0.0.1:6379/0", parsers.line, "Redis URL.", secret=True)
    prefix: str = _setting(
        "hawkes", parsers.prefix, "Start of the topics', keys' and group's names."
    )
    partitions: int = _setting("4", parsers.whole(1), "Partitions of the topics that get created.")
    replicas: int | None = _setting(
        "auto",
        parsers.or_auto(parsers.whole(1)),
        "Replicas of the topics that get created; auto is up to 3.",
    )
    retention: float | None = _setting(
        "auto",
        parsers.or_auto(parsers.some_time),
        "How long the topics that get created keep a message; auto is two horizons, 14d at least.",
    )
    data: str = _setting(
        "", parsers.file_path, "Folder for the dashboard's history, and all else that `up` keeps."
    )
    history: float = _setting(
        "30d", parsers.some_time, "How long the dashboard keeps a cascade after its last record."
    )
    servers: str = _setting(
        "auto",
        parsers.one_of("auto", "real", "embedded"),
        "real: Apache Kafka and Valkey or Redis. embedded: stand-ins. auto: real, if to be had.",
    )
    idle_ticks: bool = _setting(
        "on", parsers.switch, "Let the wall clock move an idle partition of a live feed."
    )
    stall_after: float = _setting(
        "60s", parsers.some_time, "How long rules that compare posts wait for a silent partition."
    )
    quiet_after: float | None = _setting(
        "auto",
        parsers.or_auto(parsers.some_time),
        "How long a feed may send no event before that is reported; auto learns what is usual.",
    )
    check_keys: bool = _setting(
        "on", parsers.switch, "Send an event on if it is not in its cascade's partition."
    )

    kafka_tls: bool = _setting("off", parsers.switch, "Reach Kafka over TLS.")
    kafka_ca: str = _setting(
        "", parsers.pem_path, "PEM file of the authority that signed the brokers."
    )
    kafka_cert: str = _setting("", parsers.pem_path, "PEM file of a client certificate for Kafka.")
    kafka_key: str = _setting(
        "", parsers.pem_path, "PEM file of that certificate's key.", secret=True
    )
    kafka_sasl: str = _setting(
        "none",
        parsers.one_of("none", "plain", "scram-sha-256", "scram-sha-512"),
        "none, PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.",
    )
    kafka_user: str = _setting("", parsers.line, "SASL user.")
    kafka_password: str = _setting(
        "",
        parsers.line,
        "SASL password. Prefer HAWKES_KAFKA_PASSWORD: `ps` shows flags.",
        secret=True,
    )
    redis_user: str = _setting("", parsers.line, "Redis ACL user.")
    redis_password: str = _setting(
        "",
        parsers.line,
        "Redis password. Prefer HAWKES_REDIS_PASSWORD: `ps` shows flags.",
        secret=True,
    )
    redis_sentinel_password: str = _setting(
        "", parsers.line, "Password of the Sentinels, if they ask for one.", secret=True
    )
    redis_ca: str = _setting("", parsers.pem_path, "PEM file of the authority that signed Redis.")
    redis_cert: str = _setting("", parsers.pem_path, "PEM file of a client certificate for Redis.")
    redis_key: str = _setting(
        "", parsers.pem_path, "PEM file of that certificate's key.", secret=True
    )

    host: str = _setting("127.0.0.1", parsers.line, "Address on which HTTP is served.")
    token: str = _setting(
        "",
        parsers.line,
        "What HTTP clients must give. Prefer HAWKES_TOKEN: `ps` shows flags.",
        secret=True,
    )
    edit_token: str = _setting(
        "",
        parsers.header_text,
        "What HTTP clients must give to edit rules. Prefer HAWKES_EDIT_TOKEN.",
        secret=True,
    )
    no_token: bool = _setting("off", parsers.switch, "Serve beyond loopback with no token.")
    metrics_port: int | None = _setting(
        "0", parsers.port_or_off, "Port of /metrics, /healthz and /readyz; 0 picks one; or off."
    )
    stuck_after: float = _setting(
        "30s", parsers.some_time, "Time stuck after which that is reported, and /healthz fails."
    )
    log_format: str = _setting("text", parsers.one_of("text", "json"), "text or json.")

    webhook: str = _setting(
        "",
        parsers.receiver_list,
        "URL or NAME=URL, with commas between, for alerts as JSON. Prefer HAWKES_WEBHOOK.",
        secret=True,
    )
    slack: str = _setting(
        "",
        parsers.receiver_list,
        "The same, for Slack's messages. Prefer HAWKES_SLACK.",
        secret=True,
    )
    discord: str = _setting(
        "", parsers.receiver_list, "The same, for Discord's. Prefer HAWKES_DISCORD.", secret=True
    )
    teams: str = _setting(
        "",
        parsers.receiver_list,
        "The same, for a workflow of Teams. Prefer HAWKES_TEAMS.",
        secret=True,
    )
    caps: str = _setting(
        "12",
        parsers.cap_list,
        "Alerts an hour for each chat, and NAME=N for any receiver; the rest are a digest.",
    )
    notices: str = _setting(
        "all",
        parsers.name_list,
        "Who is told when the pipeline goes quiet: all, none, or NAME,NAME.",
    )
    digest_every: float = _setting(
        "15m", parsers.some_time, "How long an alert waits for its digest."
    )
    webhook_timeout: float = _setting(
        "10s", parsers.some_time, "How long a receiver has to answer."
    )
    dashboard_url: str = _setting(
        "", parsers.dashboard_url, "The dashboard's address, for links in alerts."
    )
    replay_age: float = _setting(
        "1d", parsers.some_time, "An alert published this long after its event time is of a replay."
    )
    send_replays: bool = _setting("off", parsers.switch, "Send the alerts of a replay too.")

    bluesky_url: str = _setting(
        "wss://jetstream2.us-east.bsky.network/subscribe",
        parsers.url_of("wss", "ws"),
        "Jetstream's address. Its path decides the wire format.",
    )
    bluesky_cursor: str = _setting(
        "",
        parsers.line,
        "File that says where to resume, or none. Default: PREFIX.bluesky-cursor.json.",
    )
    bluesky_silence: float = _setting(
        "30s", parsers.some_time, "Reconnect after this long with no frame."
    )
    bluesky_followers: bool = _setting("off", parsers.switch, "Look up follower counts.")
    bluesky_posts: bool = _setting(
        "on", parsers.switch, "Look up the words and author of what is reposted."
    )
    bluesky_reactions: bool = _setting(
        "on", parsers.switch, "Poll for the likes, replies and quotes of posts that have forecasts."
    )
    bluesky_labels: tuple[str, ...] = _setting(
        ",".join(BLUESKY_LABELS),
        parsers.labels,
        "Withhold the posts that have these labels, or none.",
    )
    bluesky_api: str = _setting(
        "https://public.api.bsky.app",
        parsers.url_of("https", "http"),
        "Where accounts and posts are looked up.",
    )
    bluesky_rate: int = _setting(
        "5", parsers.whole(1), "The most look-ups a second, of 25 accounts or posts each."
    )

    hackernews_api: str = _setting(
        "https://hacker-news.firebaseio.com", parsers.url_of("https", "http"), "Hacker News's API."
    )
    hackernews_rate: int = _setting(
        "180", parsers.whole(1), "The most calls a minute, of one story each."
    )
    hackernews_cursor: str = _cursor("hackernews")

    mastodon_token: str = _setting(
        "",
        parsers.header_text,
        "TOKEN, or SERVER=TOKEN,... where a server wants one. Prefer HAWKES_MASTODON_TOKEN.",
        secret=True,
    )
    mastodon_rate: int = _setting(
        "50", parsers.whole(1), "The most calls a minute to each server, of 20 posts each."
    )
    mastodon_cursor: str = _cursor("mastodon")

    x_token: str = _setting(
        "", parsers.header_text, "Your app's bearer token. Prefer HAWKES_X_TOKEN.", secret=True
    )
    x_budget: Decimal = _setting(
        "0", parsers.dollars, "The most dollars to spend on X in a UTC day. x:QUERY needs it."
    )
    x_post_price: Decimal = _setting("0.005", parsers.price, "What X bills for a post, once a day.")
    x_author_price: Decimal = _setting(
        "0.01", parsers.price, "What X bills for an account, once a day."
    )
    x_ledger: str = _setting(
        "",
        parsers.file_path,
        "File of the day's spending. Default: in ~/.local/state/hawkes-stream.",
    )
    x_api: str = _setting("https://api.x.com", parsers.url_of("https", "http"), "X's API.")
    x_rate: int = _setting(
        "30", parsers.whole(1), "The most calls a minute to each route, of 100 posts each."
    )
    x_cursor: str = _cursor("x")

    checkpoints: tuple[float, ...] = _setting(
        "5m,10m,30m,1h,6h,1d",
        parsers.several(parse_duration),
        "Ages at which a cascade is refitted.",
    )
    horizon: float = _setting("7d", parsers.horizon, "Age at which a cascade closes.")
    lateness: float = _setting("30s", parse_duration, "How long checkpoints wait for stragglers.")
    min_events: int = _setting("5", parsers.whole(2), "Events that a cascade needs for a forecast.")
    kernel: Literal["power-law", "exponential"] = _setting(
        "power-law", parsers.one_of("power-law", "exponential"), "power-law or exponential."
    )
    remember_closed: int = _setting(
        "1000000",
        parsers.whole(1),
        "Closed cascades remembered per partition, to ignore stragglers.",
    )

    ahead: tuple[float, ...] = _setting(
        "1h,1d", parsers.several(parse_duration), "Spans ahead for which the size is forecast."
    )
    sizes: tuple[int, ...] = _setting(
        "100,1000,10000", parsers.several(parsers.whole(1)), "Sizes whose probability is given."
    )
    alerts: tuple[Rule, ...] = _setting(
        DEFAULT_RULES, parsers.rule_list, "Alert rules, with semicolons between them; or none."
    )
    watchlists: tuple[tuple[str, tuple[str, ...]], ...] = _setting(
        "{}",
        parsers.watchlist_table,
        'Named lists of words and accounts, as JSON: {"brands": ["acme"]}.',
    )
    platforms: tuple[str, ...] = _setting(
        ",".join(PLATFORMS),
        parsers.platform_names,
        "Ids that start with one of these and a colon get a model and tops of their own.",
    )
    keep_text: bool = _setting("on", parsers.switch, "Keep the words, authors and links of posts.")
    stories: bool = _setting("on", parsers.switch, "Group posts into stories by their words.")
    groups: bool = _setting("on", parsers.switch, "Find groups of accounts that share together.")
    window: float = _setting("60s", parse_duration, "Shares this close in time are together.")
    min_posts: int = _setting(
        "3", parsers.whole(1), "Posts or links that two accounts must share together to be linked."
    )
    model: str = _setting("", str, "A model file from `hawkes train`. Workers then do not learn.")
    learn: bool = _setting("on", parsers.switch, "Learn from the stream as it goes.")
    sample_size: int = _setting("5000", parsers.whole(40), "How many cascades are learned from.")
    retrain_every: float = _setting("1m", parse_duration, "The least time between lessons.")

    @property
    def stages_off(self) -> dict[str, str]:
        """The stages that do not run, each with the setting that stops it."""
        names = [name for name in STAGES[:2] if not (self.keep_text and getattr(self, name))]
        return {name: f"--{name if self.keep_text else 'keep-text'} off" for name in names}

    def engine(self) -> EngineConfig:
        """Return the settings that the engine needs, once they are checked against each other."""
        ages = self.checkpoints
        if ages == Settings.checkpoints:  # The default ones give way to a short horizon.
            ages = tuple(age for age in ages if age < self.horizon)
        if ages and ages[-1] >= self.horizon:
            raise UserError(
                f"the checkpoint {name_duration(ages[-1])} is not before the horizon "
                f"({name_duration(self.horizon)}); drop it, or raise --horizon"
            )
        names = (field.name for field in fields(EngineConfig) if field.name != "features")
        values: Any = {name: getattr(self, name) for name in names}
        try:
            check_rules(self.alerts, watchlists := dict(self.watchlists), self.stages_off)
        except ValueError as error:
            raise UserError(f"--alerts: {error}") from None
        return EngineConfig(**values | {"checkpoints": ages, "watchlists": watchlists})


ENGINE = ("checkpoints", "horizon", "lateness", "min_events", "kernel", "remember_closed")
STAGES = ("stories", "groups", "window", "min_posts")
FORECASTS = ("ahead", "sizes", "alerts", "watchlists", "platforms", "keep_text", *STAGES, "model")
LEARNING = ("learn", "sample_size", "retrain_every")
HTTP = ("host", "token", "no_token")
_PROBES = ("metrics_port", "stuck_after", "log_format", *HTTP)
WORKER = ("idle_ticks", "stall_after", "quiet_after", "check_keys", *_PROBES)
DELIVERY = (
    *KINDS,
    "caps",
    "notices",
    "digest_every",
    "webhook_timeout",
    "dashboard_url",
    "replay_age",
    "send_replays",
)
KAFKA = ("kafka", "prefix", "partitions", "replicas", "retention")
KAFKA_SECURITY = tuple(s.name for s in fields(Settings) if s.name.startswith("kafka_"))
REDIS_SECURITY = tuple(s.name for s in fields(Settings) if s.name.startswith("redis_"))
SECURITY = (*KAFKA_SECURITY, *REDIS_SECURITY)


def with_starter_rule(settings: Settings) -> Settings:
    """Unless the user has given rules, add one that needs no knowledge of the stream's sizes."""
    if settings.alerts is not Settings.alerts:  # By identity, as given ones may equal the default.
        return settings
    return replace(settings, alerts=settings.alerts + parse_rules(STARTER_RULE))


def without_security(settings: Settings) -> Settings:
    """Return the settings with no TLS and no logins."""
    return replace(settings, **{name: getattr(Settings, name) for name in SECURITY})
