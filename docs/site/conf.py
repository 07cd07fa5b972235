"""Sphinx's settings. Neither the build nor the site may need a network."""

import ncsim

project = "ncsim"
release = ncsim.__version__
extensions = ["myst_nb", "docs.site.formulas", "docs.site.pages"]

root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/**"]
exclude_patterns = [".*", "**/.*", "build", "results"]
nitpicky = True

myst_heading_anchors = 6
myst_enable_extensions = ["dollarmath", "strikethrough"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # As on a forge, where "$5 or $6" is no formula.
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
highlight_language = "text"
toc_object_entries_show_parents = "hide"

nb_execution_mode = "off"
nb_merge_streams = True
nb_ipywidgets_js: dict[str, dict[str, str]] = {}

html_theme = "furo"
html_title = f"ncsim {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
