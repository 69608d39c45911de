"""The links that a post shares, spelled so that two addresses of one page are equal."""

import re

from pipeline.schema.posts import Post, items_of

_IN_TEXT = re.compile(r"https?://[!#-;=?-\[\]-~…]+", re.IGNORECASE)
_PARTS = re.compile(r"https?://(?:www\.)?([^/?#]+)([^?#]*)\??([^#]*)", re.IGNORECASE)
_X, _STATUS = ("x.com", "twitter.com", "mobile.twitter.com"), re.compile(r"/status/[0-9]+")
_TRACKING = ("utm_", "fbclid=", "gclid=", "igshid=", "mc_cid=", "mc_eid=", "ref_src=", "si=")


def shared_links(post: Post) -> list[str]:
    """Return the distinct links that a post lists, quotes or has in its text.

    Each loses its scheme, `www.`, tracking parameters and fragment. A link that was cut short is
    left out, since those of different pages look alike.
    """
    found = items_of(post.links)
    if post.quoted_url:
        found.append(post.quoted_url)
    if post.text and "://" in post.text:
        whole = (one for one in _IN_TEXT.findall(post.text) if not one.endswith(("…", "...")))
        found += (one.rstrip(".,;:!?)'") for one in whole)
    return list(dict.fromkeys(filter(None, map(plain_link, found)))) if found else found


def plain_link(link: str) -> str | None:
    """Return the one spelling of a page's addresses, or None if this is no link."""
    if (parts := _PARTS.match(link)) is None:
        return None
    host, path, query = parts.groups()
    if host.lower() in _X and (status := _STATUS.search(path)):
        return f"x.com/i{status[0]}"
    if query:
        query = "&".join(one for one in query.split("&") if not one.startswith(_TRACKING))
    return host.lower() + path.rstrip("/") + (query and "?" + query)
