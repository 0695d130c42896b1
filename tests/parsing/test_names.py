import unicodedata

import pytest

from coagent_rllib import CoagentError, Network


def named(*names, views=(), **first):
    coagents = {name: {"output": 2} for name in names}
    coagents[names[0]] |= first
    return Network(coagents, names[0], {view: {"indices": 0} for view in views})


@pytest.mark.parametrize("name", ["on", "no", 7, "left eye", "fast-1", "café", "выбор", "選択", "विकल्प", "x" * 60])
def test_names_in_any_script_are_kept_as_written(name):
    assert named(name).order == (str(name),)


# Besides markup and paths: the files in a checkpoint's module folder, and RLlib's own keys.
UNSAFE = ["", " a", "a ", "..", "../a", "a/b", "a\\b", "a@prev", "a\nb", "a\0", "[red]a", "$a$", "=1+1", "-a", "a,b"]
UNSAFE += ["a|b", "a--b", "a\u202eb", "a\u200db", "\ud800", "x" * 61, "metadata.json", "__all_modules__", "_critic"]


@pytest.mark.parametrize("name", UNSAFE, ids=ascii)
def test_a_name_that_could_be_taken_for_more_than_text_is_refused(name):
    for make in (lambda: named(name), lambda: named("a", policy=name), lambda: named("a", views=[name])):
        with pytest.raises(CoagentError, match="cannot be a name"):
            make()


@pytest.mark.parametrize("name", ["obs", "Obs", "default_policy", "num_agent_steps_trained_lifetime"])
def test_reserved_names_are_refused(name):
    with pytest.raises(CoagentError, match="is reserved"):
        named(name)


@pytest.mark.parametrize(
    ("one", "other"),
    [("gate", "Gate"), ("café", unicodedata.normalize("NFD", "café")), ("straße", "STRASSE"), ("\ufb01t", "fit")],
)
def test_names_that_a_file_system_may_confuse_are_refused(one, other):
    for make in (
        lambda: named(one, other),
        lambda: named(one, views=[other]),
        lambda: named("a", one, policy=other),
    ):
        with pytest.raises(CoagentError, match="differ only in case or in Unicode form"):
            make()


def test_a_number_and_its_text_are_one_name():
    with pytest.raises(CoagentError, match="two coagents are named '1'"):
        named(1, "1")
    with pytest.raises(CoagentError, match="two views are named '1'"):
        named("a", views=[1, "1"])


def test_a_view_cannot_take_a_coagents_name():
    with pytest.raises(CoagentError, match="'a' names both a view and a coagent"):
        named("a", views=["a"])


def test_only_the_names_of_existing_units_are_taken():
    assert len(named("a", "a_3", "a_01", units=3).order) == 3
    for name in ("a_2", "A_2"):
        with pytest.raises(CoagentError, match="also the name of a unit of 'a'"):
            named("a", name, units=3)


def test_a_policy_cannot_take_the_name_of_a_windows_device():
    with pytest.raises(CoagentError, match=r"'aux' would name a folder.*another 'policy'"):
        named("aux")
    assert named("aux", policy="extra").policies == ("extra",)
