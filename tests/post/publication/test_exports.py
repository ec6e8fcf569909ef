"""A formatted table's text reaches LaTeX, HTML and spreadsheets as it is."""

import io
import pickle
import re
import shutil
import subprocess

import pandas as pd
import pytest

import car_statsmodels as car

from . import shapes

DIFFERENCE = "Difference (95% CI)"
NAMES = ["=1+1", "<b>&$x$", r"[50%_a] \b", "@x"]


@pytest.fixture
def awkward():
    keys = [(name, name) for name in NAMES]
    table = shapes.estimates(keys, ["=a_b", "level"], [-1] * 4, [0.1] * 4, False)
    return car.format_table(table.assign(**{"=c": NAMES})).iloc[:, :]


def test_names_stay_text_in_html_latex_and_csv(awkward):
    for html in (awkward.to_html(classes="mine"), awkward._repr_html_()):
        assert "<b>" not in html and "&lt;0.001" in html and "mathjax_ignore" in html
    for latex in (awkward.to_latex(), awkward.to_latex(escape=True)):
        assert not re.search(r"(?<!\\)[%_$<]", latex)
        assert latex.count(r"{[}50\%\_a{]} \textbackslash{}b") == 3
    assert "95% CI" in awkward.to_latex(escape=False)
    assert "0.001" not in awkward.to_latex(columns=["Difference (95% CI)"])
    read = pd.read_csv(io.StringIO(awkward.to_csv()))
    assert read.iloc[0].tolist()[1:3] == ["'=1+1", "-1.00 (-1.20, -0.80)"]
    assert read["'=c"].tolist() == ["'=1+1", *NAMES[1:3], "'@x"]


def test_names_stay_text_in_excel(awkward, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    awkward.to_excel(tmp_path / "t.xlsx", sheet_name="Table 1")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx")["Table 1"]
    cells = [cell for row in sheet for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert {"'=1+1", "@x", "-1.00 (-1.20, -0.80)"} <= {cell.value for cell in cells}


def named(names, **more):
    ones = [1] * len(names)
    table = shapes.estimates(names, ["variable"], ones, ones, False, **more)
    return car.format_table(table)


DERIVED = {
    "column": lambda text: text[DIFFERENCE],
    "row": lambda text: text.T.iloc[0],
    "side by side": lambda text: pd.concat(
        {"a": text[DIFFERENCE], "b": text["P"]}, axis=1
    ),
    "stacked": lambda text: pd.concat([text[DIFFERENCE]] * 2).to_frame(),
    "unstacked": lambda text: pd.concat({"a": text})[DIFFERENCE].unstack(0),
    "reset": lambda text: text[DIFFERENCE].reset_index(),
    "pickled": lambda text: pickle.loads(pickle.dumps(text[DIFFERENCE])),
}


@pytest.mark.parametrize("how", DERIVED)
def test_escaping_survives_pandas(how):
    derived = DERIVED[how](named(["=1+1", "5%"]))
    assert "'=1+1" in derived.to_csv()
    assert r"5\%" in derived.to_latex()
    assert not re.search(r"(?<!\\)%", derived.to_latex())


def test_options_are_escaped_and_obeyed(tmp_path):
    text = named(["a"])
    bold = {DIFFERENCE: lambda cell: rf"\textbf{{{cell}}}"}
    text.to_latex(tmp_path / "t.tex", header=["95% {a}", "<"], formatters=bold)
    latex = (tmp_path / "t.tex").read_text()
    assert r"95\% \{a\} & \textless{}" in latex and r"\textbf{1.00 (" in latex
    written = text.to_csv(header=["=a", "b"], index_label="=c")
    assert written.startswith("'=c,'=a,b")


def test_spreadsheets_take_no_text_for_a_sum_or_an_error(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    text = named(["#N/A", "=1+1", "-1+1", "-5 to -1", "#1"])
    read = pd.read_csv(io.StringIO(text.to_csv()))["Variable"].tolist()
    assert read == ["'#N/A", "'=1+1", "'-1+1", "-5 to -1", "#1"]
    styled = text.style.set_properties(subset=(["=1+1"], "P"), color="red")
    for source in (text, text["P"], styled):
        source.to_excel(tmp_path / "t.xlsx", index_label="=a")
        sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
        assert {cell.data_type for row in sheet for cell in row} == {"s"}
    assert sheet["C3"].font.color.rgb.endswith("FF0000")


def test_a_style_escapes_each_format_once(awkward):
    style = awkward.rename_axis(["<b>", "5%"]).style
    for html in (style.to_html(), style.format(na_rep="", escape="html")._repr_html_()):
        assert "<b>" not in html and "&lt;0.001" in html
        assert "&amp;lt;" not in html and "&amp;nbsp;" not in html
    assert not re.search(r"(?<!\\)[%_$<]", style.format(na_rep="").to_latex())
    assert "<i>-1.00" in style.format({DIFFERENCE: "<i>{}</i>"}).to_html()


def test_markdown_keeps_text_and_digits():
    pytest.importorskip("tabulate")
    text = named(["*1/*2", "<i>|"], p_value=0.05)
    for markdown in (text.to_markdown(), pd.concat({"a": text}).to_markdown()):
        assert all(part in markdown for part in (r"\*1/\*2", r"\<i>\|", "0.050"))


LONG = (
    "Over 60% of the values are under the limit, so the estimate rests on a model. " * 3
)
OTHER = "The fit of <this> one did not converge, and has no estimate."


@pytest.fixture
def noted():
    return named(list("abcd"), note=[LONG, "No events.", OTHER, LONG])


def test_a_long_note_is_written_once_under_the_table(noted):
    for written in (repr(noted), noted.to_string()):
        assert max(map(len, written.splitlines())) <= 80
        assert re.findall(r"\[\d\]", written) == ["[1]", "[2]", "[1]", "[1]", "[2]"]
        assert f"[1] {LONG}[2] {OTHER}" in " ".join(written.split())
    for written in (noted.to_html(), noted._repr_html_(), noted.to_latex(caption="c")):
        assert written.count("Over 60") == 3 and "<this>" not in written
        assert written.index("No events.") < written.index("Over 60")
    assert noted.to_latex(caption="c").endswith("no estimate.\n\\end{table}\n")
    assert "Over 60" not in noted.to_latex(columns=["P"])


def test_notes_outlast_slicing_joining_and_csv(noted):
    joined = pd.concat([noted[2:3], noted[:1]])
    assert f"[1] {OTHER}" in joined.to_string()
    assert pd.read_csv(io.StringIO(joined.to_csv()))["Note"].tolist() == [OTHER, LONG]


def test_other_scripts_name_their_engine():
    assert named(["镉"]).to_latex().startswith("% For this text, use xelatex")
    assert named(["β-HCH, café – PM₂.₅"]).to_latex().startswith(r"\begin")


ORDINARY = ["*1/*2", "β-HCH", "ΣDEHP", "μg/L", "µg/m³", "Age ≥ 60", "PM₂.₅", "a\r\rb"]
ORDINARY += ["p,p′-DDE", "10⁻⁶ ± 1½ ‰", "cafe\u0301\u2009℃", "a--b", *NAMES]
ORDINARY += ["αβγδεζηθικλμνξοπρςστυφχψω", "ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", "≤≠≈×÷−·∞→√∑∆"]


@pytest.fixture
def summaries(people):
    people["g"] = [ORDINARY[row % len(ORDINARY)] for row in range(len(people))]
    name = "Σ\r\rcr\x85"
    people = people.rename(columns={"u": name})
    fit = car.ols("y ~ x + g", people, distorted="x", confounder=name).fit()
    return [
        fit.summary(title="β\rb"),
        fit.summary2(title="β\rb"),
        fit.calibration.summary(),
    ]


def test_a_line_break_in_a_name_breaks_no_summary(summaries):
    for summary in summaries:
        assert not re.search("[\r\x85]", summary.as_text() + summary.as_latex())
    assert "a  b" in summaries[0].as_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_ordinary_labels_compile(summaries, awkward, noted, tmp_path):
    text = named(ORDINARY)
    parts = [
        text.to_latex(index_names=False, header=["β", "P ≤ 5%"]),
        noted.to_latex(caption="Notes"),
        text.style.to_latex(),
        awkward.style.to_latex(),
        DERIVED["side by side"](text).to_latex(),
        *(summary.as_latex() for summary in summaries),
    ]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    document = "\n\\clearpage\n".join([head, *parts, r"\end{document}"])
    (tmp_path / "a.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "a.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert "{*}1/{*}2 &" in parts[0] and "xelatex" not in document
    assert r"PM\textsubscript{2.5} &" in parts[0]
