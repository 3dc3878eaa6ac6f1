import pytest

from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError


class Named(settings.Section, frozen=True):
    name: str


def load(tmp_path, text):
    (tmp_path / "s.toml").write_text(text, "utf-8")
    return settings.load(tmp_path / "s.toml", Named)


@pytest.mark.parametrize(
    "text",
    [
        'version = "1"\nname = "Elm\xa0Road"',
        'version\xa0=\xa01\n\u200bname =\u202f"Elm\xa0Road"\xa0 # It\'s "ours',
        '```toml\nversion = 1\nname = "Elm\xa0Road"\n```\n',
        "version = 1\nname = \u201cElm\xa0Road\u201d",
    ],
)
def test_settings_that_were_pasted_from_a_page_are_read_and_their_text_is_kept(tmp_path, text):
    assert load(tmp_path, text) == Named("Elm\xa0Road")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("version = \u22121", r"line 1, .* a minus sign \(U\+2212\)"), ('version = "2"', "is of version '2'")],
)
def test_what_cannot_be_read_is_named(tmp_path, text, cause):
    with pytest.raises(PeerwattError, match=cause):
        load(tmp_path, text)
