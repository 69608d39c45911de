"""python -m benchmarks.stories [FILE]: how well posts are grouped into stories.

The constants were searched on every second story of each set, so the others are scored apart too.
FILE has posts that belong to no story, in any format that `hawkes` reads.
"""

import sys

from benchmarks.real_sets import REPORTED
from benchmarks.story_sets import among, labelled, scored, texts_in, with_hashtag, with_spam


def main() -> None:
    for name in ("tweets", "crises"):
        unseen = labelled(name, REPORTED)
        variants = {
            "whole": labelled(name),
            "unseen half": unseen,
            "with #news on every post": with_hashtag(unseen, "#news", 1.0),
            "with #FunZone on 40%": with_hashtag(unseen, "#FunZone", 0.4),
            "with spam": with_spam(unseen),
        }
        for path in sys.argv[1:]:
            variants["among unrelated posts"] = among(unseen, texts_in(path))
        for variant, posts in variants.items():
            print(f"{name}, {variant}: {scored(posts)}", flush=True)


if __name__ == "__main__":
    main()
