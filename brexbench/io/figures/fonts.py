"""Find installed fallback fonts for text that matplotlib's own font cannot draw, such as Chinese or Japanese."""

import warnings
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_NO_FONT = "No installed font has the characters shown as [U+…]. Install one, such as Noto Sans CJK."


@cache
def _installed_fonts() -> list[str]:
    """Font files, plain sans-serif ones first. matplotlib's own list misses any installed since it was made."""

    def preference(path: str) -> tuple[bool, bool, bool, str]:
        name = Path(path).name.lower()
        return any(word in name for word in ("bold", "italic", "oblique")), "sans" not in name, "cjk" not in name, name

    return sorted((path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()), key=preference)


@cache
def _family_with(character: str) -> str | None:
    """The family of the first installed font that has this character. The font is registered with matplotlib."""
    for path in _installed_fonts():
        try:
            font = FT2Font(path)
            if font.scalable and font.get_char_index(ord(character)):
                if all(known.fname != path for known in font_manager.fontManager.ttflist):
                    font_manager.fontManager.addfont(path)
                return font.family_name
        except (OSError, RuntimeError, NotImplementedError):  # a file that FreeType or matplotlib cannot use
            continue
    return None


def add_fallback_fonts(figure: Figure) -> bool:
    """Give each text in the figure the fonts that it needs, and return whether any fallback font is used.

    A character that no font has is shown as its code point, so that two labels still differ, and a footnote says why.
    """
    uses_fallback = False
    has_undrawable = False
    for text in figure.findobj(Text):
        content = text.get_text()
        if content.isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {letter for letter in content if not (letter.isspace() or own.get_char_index(ord(letter)))}
        families = {letter: _family_with(letter) for letter in sorted(lacking)}
        found = list(filter(None, families.values()))
        if found:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))
            uses_fallback = True
        codes = {ord(letter): f"[U+{ord(letter):04X}]" for letter, family in families.items() if family is None}
        if codes:
            text.set_text(content.translate(codes))
            has_undrawable = True
    if has_undrawable:
        figure.supxlabel(_NO_FONT, fontsize=6.5, color="0.35")
        warnings.warn(_NO_FONT, stacklevel=1)
    return uses_fallback
