# `mkdocs serve` shows the site. docs/scripts/pages.py adds the generated pages and the navigation.
site_name: jaxrl-mpc
strict: true
validation:
  anchors: warn
  unrecognized_links: warn
exclude_docs: /scripts/
hooks: [docs/scripts/pages.py]
watch: [README.md, examples, jaxrl_mpc]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # The signature shows types and shapes, and a class's fields are its attributes.
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
