"""Checks the stories and the groups of a fault run against sums over its log.

Like the verifier, it imports nothing from the product. Only posts whose text is a link are checked
for their stories, as which others meet depends on when the deletions overtake them.
"""

import json
from collections import Counter, defaultdict
from itertools import combinations, pairwise

TOPICS = ("stories", "groups")
LINK = "https://example.org/story/"
_WINDOW, _MIN_POSTS = 60.0, 3


def check(log, topics, find):
    """Report each discrepancy to `find`, and return how many stories and groups were compared."""
    links = {e["cascade_id"]: e["text"].partition("#")[0] for e in log if LINK in e.get("text", "")}
    stories = _in_order(
        topics["stories"], "story_id", find, lambda one: one["cascade_ids"][0] in links
    )
    sizes, seen = Counter(event["cascade_id"] for event in log), Counter()
    posts = defaultdict(list)
    for own in sorted(stories.values(), key=lambda own: own[-1]["time"]):
        last = own[-1]
        names = posts.pop(last["story_id"], []) + [
            post["cascade_id"] for record in own for post in record.get("joined", ())
        ]
        if last["kind"] == "merged":
            posts[last["merged_into"]] += names
            continue
        seen.update(names)
        wanted = ("retired", len(names), sum(sizes[name] for name in names), 1)
        if (last["kind"], last["posts"], last["observed"], len({*map(links.get, names)})) != wanted:
            find("outputs conflicting", f"the story {last} should have {wanted}")
    for name, count in seen.items():
        find("outputs unexpected", f"{name} joined {count} stories", count - 1)
    starts = {e["cascade_id"]: e["time"] for e in reversed(log) if e["cascade_id"] in links}
    by_time = sorted(links, key=lambda name: (links[name], starts[name]))
    for first, second in pairwise(by_time):
        if links[first] == links[second] and starts[second] < starts[first] + 3000:
            find("outputs missing", f"the story of {second}", not (seen[first] and seen[second]))

    groups = [own[-1] for own in _in_order(topics["groups"], "group_id", find).values()]
    found = {frozenset(one["accounts"]) for one in groups if one["status"] == "active"}
    for accounts in (wanted := _groups(log)) - found:
        find("outputs missing", f"the group {sorted(accounts)}")
    for accounts in found - wanted:
        find("outputs unexpected", f"the group {sorted(accounts)}")
    return {"stories": len(stories), "groups": len(wanted)}


def _in_order(messages, field, find, wanted=lambda _: True):
    """Return the records of each story or group by their revisions, of which none may lack."""
    found = defaultdict(dict)
    for record in filter(wanted, (json.loads(value) for _, value in messages)):
        if found[record[field]].setdefault(record["revision"], record) != record:
            find("outputs conflicting", f"the repeats of {record} differ")
    for name, own in found.items():
        find("outputs missing", f"a revision of {name}", max(own) - len(own))
    return {name: [own[number] for number in sorted(own)] for name, own in found.items()}


def _groups(log):
    shares, pairs = defaultdict(list), Counter()
    for event in log:
        if "author" in event and not event.get("original"):
            shares[event["cascade_id"]].append((event["author"], event["time"]))
    for own in shares.values():
        near = combinations(own, 2)
        pairs.update(frozenset((a, b)) for (a, s), (b, t) in near if abs(s - t) <= _WINDOW)
    groups = set()
    for pair in (pair for pair, posts in pairs.items() if posts >= _MIN_POSTS):
        touched = {group for group in groups if group & pair}
        groups = groups - touched | {pair.union(*touched)}
    return groups
