title: gibbspde
author: The gibbspde developers
copyright: "2026"

only_build_toc_files: true
exclude_patterns: ["runs/.unfinished-*"]

# execute.py has executed the notebooks before the pages are built.
execute:
  execute_notebooks: "off"

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, substitution]

bibtex_bibfiles: [references.bib]

html:
  use_repository_button: false
  use_issues_button: false
  use_edit_page_button: false

# Jupyter Book itself adds _static, and links every .css and .js file in it.
sphinx:
  extra_extensions:
    - sphinx-mathjax-offline
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
  recursive_update: true
  config:
    html_theme_options:
      navbar_persistent: []  # otherwise the search box appears twice
    nb_render_markdown_format: myst  # tables and maths in computed text
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide
    autodoc_typehints: none
    autodoc_member_order: bysource
    add_module_names: false
    napoleon_use_ivar: true
    napoleon_attr_annotations: false  # the docstrings give shapes, which say more
    default_role: code
    numfig_format: {figure: "Figure %s."}
    nb_merge_streams: true  # the kernel splits printed text wherever it happens to flush
