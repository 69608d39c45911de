"""The compiled reading of posts finds the terms that reading them word by word does."""

import random
import re

import numpy as np

from pipeline.rules.words import spaced
from pipeline.schema.posts import Post
from pipeline.stages.stories import terms
from pipeline.stages.stories.labels import has_label, label_of

WORDS = [
    *("the", "and", "a", "I", "is", "its", "bus", "buses", "quakes", "Harbours", "harbourmasters"),
    *(
        "x_y_zed",
        "4",
        "2027",
        "Señoras",
        "cafés",
        "ΣΕΙΣΜΟΣ",
        "наводнение",
        "ёж",
        "don’t",
        "🔥",
        "ﬁres",
    ),
]


def word_by_word(text):
    words = [one for one in re.split(r"[ _]", terms._unaccented(spaced(text))) if len(one) > 1]
    levels = [terms._levels().get(terms._stem(word), 63) for word in words]
    pairs = zip(map(terms._stem, words), levels, strict=True)
    rare = [terms._term(stem, terms.WORD, level) for stem, level in pairs if level >= 33]
    return list(dict.fromkeys(rare[:80])), levels.count(63) <= max(0.8 * len(words), 3)


def split(found):
    return [own.tolist() for own in np.split(found.own, np.cumsum(found.counts)[:-1])]


def test_words_in_any_case_and_script_give_the_terms_of_their_stems():
    rng, texts = random.Random(0), []
    for _ in range(400):
        unknown = ["".join(rng.choices("qxzs7", k=rng.randint(1, 9))) for _ in range(40)]
        pool = rng.choice([WORDS, WORDS[:14], unknown, WORDS + unknown])
        words = rng.choices(pool, k=rng.choice([0, 1, 3, 20, 150]))
        texts.append("".join(word + rng.choice([" ", ", ", "\n", "-"]) for word in words)[:-1])
    found = terms.terms_of([Post(text) for text in texts], np.zeros(len(texts), int))
    assert list(zip(split(found), found.is_listed, strict=True)) == list(map(word_by_word, texts))
    assert (found.untagged == found.counts).all() and not found.is_listed.all()


def test_a_hashtags_terms_come_last_and_no_post_has_more_terms_than_a_match_has_room_for():
    links = " ".join(f"https://example.org/{n}" for n in range(400))
    posts = [Post("Valparaiso #TsunamiSirens"), Post("tsunami sirens Valparaiso"), Post(links)]
    found = terms.terms_of([*posts, posts[1]], np.array([0, 0, 0, 7]))
    tagged, plain, linked, elsewhere = split(found)
    assert tagged[:3] == [plain[2], *plain[:2]] and found.untagged[0] == 1 and len(tagged) == 4
    assert len(linked) == terms.MOST_TERMS and set(plain).isdisjoint(elsewhere)


def test_a_post_has_a_label_unless_it_is_all_clutter():
    texts = ["RT @ada: a  b\nc", "https://example.org/1", "&nbsp;", "pic.twitter.com/x", "", "Rain"]
    assert list(map(label_of, texts)) == ["a b c", "", "", "", "", "Rain"]
    assert list(map(has_label, texts)) == [True, False, False, False, False, True]
