import car_statsmodels

project = "car_statsmodels"
author = "The car_statsmodels developers"
copyright = f"2026, {author}"
release = car_statsmodels.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "literal"

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_sidebars = {"**": []}
html_theme_options = {
    "header_links_before_dropdown": 4,
    # The validation tables need the whole width.
    "secondary_sidebar_items": {"**": ["page-toc"], "validation": []},
}
html_show_sourcelink = False
