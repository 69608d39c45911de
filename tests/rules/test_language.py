import pytest

from pipeline.rules.conditions import check_stars
from pipeline.rules.limits import check_rules
from pipeline.rules.parsing import parse_rules
from pipeline.settings.loading import load_settings


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("text contains “a; b: or c”", 'text contains "a; b: or c"'),
        ("text contains [‘ann’s’, „b“, «c», »d«, ‘e’]", 'text contains ["ann’s","b","c","d","e"]'),
        ('text contains "say “hi”"', "text contains 'say “hi”'"),
        ("lang\u00a0≠\u00a0”en”\u00a0to\u00a0a,\u00a0b", 'lang != "en" to a, b'),
        (
            "observed ≥ 1,000 and followers ≤ 1\u202f000\u202f000",
            "observed>=1000 and followers<=1e6",
        ),
        ("followers > 1,00,000 or followers < 1.1K", "followers > 100000 or followers < 1100"),
        ("p_pass(10k) > 70\u00a0% or p_pass(1.5m) > .5", "p_pass(10000)>.7 or p_pass(1500000)>.5"),
        ("p_pass(1 000) > 0.5 and top 1,000 a day", "p_pass(1000) > 0.5 and top 1000 a day"),
        ("age < 1,800s and age > 5m", "age < 1800 and age > 300"),
    ],
)
def test_a_rule_is_read_as_people_type_it(typed, plain):
    assert parse_rules(typed) == parse_rules(plain)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"observed > {n}", "not a number") for n in ("1,5", "0,700", "1,0000", "1,500k")),
        ("n_star > 1,200", "not a number"),
        ("p_pass(1.000) > 0.5", "not a size"),
        ("a: age > 1; b: age >", r"\(rule 2, 'b: age >'\)"),
        ('text contains "a" to slack at once', "goes before `to`"),
        ('text contains "*"', "end of a word"),
        ('text contains "a" and observed > 5 at once', "drop `at once` or `observed > 5`"),
        ('text contains "a" and top 5 a day at once', "only text, author, lang and platform"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_rules(text)


@pytest.mark.parametrize("entry", ["wom*n", "*gate", "*acme*", "hostage *", "host* taker"])
def test_a_stray_star_is_refused_but_only_warned_of_in_settings(entry, caplog):
    with pytest.raises(ValueError, match="only at the end"):
        check_stars(["hostage*", entry])
    load_settings({"alerts": f'text contains "{entry}"', "watchlists": f'{{"a": ["{entry}"]}}'})
    assert caplog.text.count("counts as punctuation") == 2


def test_at_once_ends_a_rule_and_is_part_of_its_text():
    named, unnamed, quoted = parse_rules(
        'a: text contains "東京" AT ONCE to slack; lang == "en" at once; text contains "x at once"'
    )
    assert (named.at_post, unnamed.at_post, quoted.at_post) == (True, True, False)
    assert (named.text, named.to) == ('text contains ["東京"] at once', ("slack",))
    assert parse_rules(f"{named}; {unnamed}") == (named, unnamed)


def test_a_default_name_keeps_its_released_spelling():
    (rule,) = parse_rules("text contains 'é' and author in staff and p_pass(1,000) >= 70%")
    assert rule.name == r'text contains ["\u00e9"] and author in staff and p_pass(1000) >= 0.7'


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("final_size >= 50 and p_pass(1000) > 0.5", 1000),
        ("p_pass(1000) > 0.5 and final_size >= 50", 1000),
        ("p_pass(1000) > 0.5 or final_size_low >= 50", 50),
        ("p_pass(1000) > 0.5 or n_star > 1", None),
        ("final_size < 5000 and final_size >= 200", 200),
        ("p_pass(1000) < 0.1", None),
        ("not final_size >= 200", None),
        ("not (final_size < 200 or p_pass(900) <= 0.5)", 900),
        ("observed >= 100", None),
    ],
)
def test_the_size_foretold_is_the_largest_that_every_way_to_pass_implies(text, size):
    assert parse_rules(text)[0].size == size


def test_the_limits_are_stated_when_they_are_passed():
    rules = parse_rules(";".join(f"observed > {n}" for n in range(1001)))
    full = ["a"] * 100_000
    check_rules(rules[:1000], {"a": full})
    for given, watchlists, cause in (
        (rules, {}, "1,001 rules; the limit is 1,000"),
        ((), {"a": [*full, "b"]}, "100,001 entries; the limit is 100,000"),
        ((), dict.fromkeys("abc", full), "300,000 entries in all; the limit is 250,000"),
    ):
        with pytest.raises(ValueError, match=cause):
            check_rules(given, watchlists)
