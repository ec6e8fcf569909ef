"""Users' text, written so that LaTeX, HTML and spreadsheets show it as it is."""

from __future__ import annotations

import html
import re
import unicodedata

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

_SIGNS = {
    "≤": r"\leq",
    "≦": r"\leq",
    "⩽": r"\leq",
    "≥": r"\geq",
    "≧": r"\geq",
    "⩾": r"\geq",
    "≪": r"\ll",
    "≫": r"\gg",
    "≠": r"\neq",
    "≈": r"\approx",
    "∼": r"\sim",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "−": "-",
    "∕": "/",
    "·": r"\cdot",
    "⋅": r"\cdot",
    "∙": r"\cdot",
    "∗": r"\ast",
    "∞": r"\infty",
    "√": r"\surd",
    "∑": r"\Sigma",
    "∆": r"\Delta",
    "µ": r"\mu",  # the micro sign, which is not Greek's letter
    "′": "{}'",
    "←": r"\leftarrow",
    "→": r"\rightarrow",
    "↔": r"\leftrightarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
}
# Unicode's names of Greek letters are LaTeX's, but for these.
_GREEK_NAMES = {"lamda": "lambda", "final sigma": "varsigma", "epsilon": "varepsilon"}
# LaTeX has no commands for the Greek letters that look like Latin ones.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo"))
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read a bare bracket or star as an argument.
    **{character: f"{{{character}}}" for character in "[]*"},
    **{sign: rf"\ensuremath{{{code}}}" for sign, code in _SIGNS.items()},
    **_LIKE_LATIN,
    **dict.fromkeys("\u200b\u2060\ufeff", ""),  # of no width
}
# What is neither Latin nor a mark that pdflatex knows.
_OTHER_SCRIPT = re.compile(r"[^\x00-\u017f\u2010-\u2015‘’“”†‡•‰€]")
_ENGINE = "% For this text, use xelatex or lualatex, with fontspec and a suitable font."

_NUMBER = r"(?:-?(?:inf|\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?)|NA)"
_HARMLESS = re.compile(
    rf"\+?{_NUMBER}(?: \({_NUMBER}, {_NUMBER}\)| to {_NUMBER}| or less| or more)?"
)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])", re.IGNORECASE)


def one_line(text: str) -> str:
    """Put a space for each line break or other control character."""
    return _CONTROL.sub(" ", text)


def for_html(text: str) -> str:
    """Escape HTML, and the dollars between which a notebook would typeset."""
    return html.escape(text, quote=False).replace("$", "<span>$</span>")


def for_markdown(text: str) -> str:
    """Escape Markdown's marks and HTML's tags."""
    return re.sub(r"[\\`*_|~$&\[]|<(?![\d\s=])", r"\\\g<0>", one_line(text))


def for_latex(text: str) -> str:
    """Escape LaTeX, and spell Greek and the common signs so that pdflatex sets them."""
    characters = unicodedata.normalize("NFC", one_line(text))
    latex = "".join(map(_latex_character, characters))
    # Unicode has no low decimal point, as PM2.5 needs.
    latex = re.sub(r"(\\textsubscript\{\d)\}\.\\textsubscript\{", r"\1.", latex)
    # Two hyphens would be joined into a dash.
    return re.sub("-(?=-)", "-{}", latex)


def _latex_character(character: str) -> str:
    """Write one character as LaTeX that needs no package."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    if "Α" <= character <= "Ω" or "α" <= character <= "ω":
        name = unicodedata.name(character, "").partition("LETTER ")[2].lower()
        name = _GREEK_NAMES.get(name, name)
        return rf"\ensuremath{{\{name.title() if character.isupper() else name}}}"
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)
    if kind in ("<sub>", "<super>"):
        return rf"\text{kind[1:-1]}script{{{for_latex(plain)}}}"
    if kind == "<fraction>":
        above, below = plain.split("\N{FRACTION SLASH}")
        return rf"\textsuperscript{{{above}}}/\textsubscript{{{below}}}"
    # Beyond Latin lie other spellings of plain text: thin spaces, ligatures, units.
    return for_latex(plain) if plain != character > "\u017f" else character


def with_engine(latex: str) -> str:
    """Name the engine in a comment, if the text is more than pdflatex can set."""
    return f"{_ENGINE}\n{latex}" if _OTHER_SCRIPT.search(latex) else latex


def for_excel(text: str) -> str:
    """Put an apostrophe before text that would be stored as a formula or an error."""
    text = "\n".join(map(one_line, text.split("\n")))
    is_read = text.startswith(("=", "{=")) or _SPREADSHEET_ERROR.fullmatch(text)
    return f"'{text}" if is_read else text


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, but not a number."""
    text = for_excel(text)
    runs = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if runs and not _HARMLESS.fullmatch(text) else text
